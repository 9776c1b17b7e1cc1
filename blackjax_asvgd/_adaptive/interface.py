"""The adaptive kernel in the shape of a BlackJAX algorithm."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._adaptive.density import Density
from blackjax_asvgd._adaptive.start import NUM_RUNS, SPARE_NORMALS, first_cloud
from blackjax_asvgd._adaptive.state import (
    AdaptiveASVGDInfo,
    AdaptiveASVGDState,
    first_state,
)
from blackjax_asvgd._adaptive.step import GRADIENT_RESTART, adaptive_transition
from blackjax_asvgd._algorithm import Damping, check_damping
from blackjax_asvgd._basics import (
    as_position,
    check_at_most,
    check_callable,
    check_count,
    check_distinct,
    check_memory,
    flatten,
    float64_hint,
    is_traced,
    load_blackjax,
)

if TYPE_CHECKING:
    from blackjax import SamplingAlgorithm

_Transition = tuple[AdaptiveASVGDState, AdaptiveASVGDInfo]
# The kernel has about d + 50 vector fields along each coordinate, and each takes a few
# particles. Beyond half as many dimensions as particles it has about 50.
_PARTICLES_PER_DIMENSION, _USUAL_PARTICLES = 16, (96, 512)
# Long before the most, the error is the kernel's own and not that of too few particles.
_MIN_PARTICLES, _MAX_PARTICLES = 4, 1_000_000
_COPIES = 12  # of the cloud, that a step holds at the least


class _AdaptiveASVGD:
    """Accelerated Stein variational gradient descent, with nothing to tune.

    ``init(position, rng_key)`` finds a first cloud near one position. ``step`` is the
    paper's step, with momentum and the gradient restart. It whitens the cloud and
    chooses its own step size, makes no MCMC move, and ignores its key. Both can be
    traced. Most posteriors take 10 to 30 steps, and ``info.settled`` says when to stop.

    Nothing here checks the result. ``from_model(...).to_inference_data`` does.

    Parameters
    ----------
    logdensity_fn
        The log density of one position, up to a constant, on unconstrained space.
    num_particles
        By default 16 for each dimension, from 96 to 512. With at least 2 for each it
        learns all correlations, and with fewer the 8 stiffest or widest directions.
        The limit is a million.
    damping
        From :mod:`blackjax_asvgd.damping`, for experiments. ``constant(0)`` is SVGD.
    batch_size
        Differentiate this many particles at a time, to save memory. None is all.

    Returns
    -------
    A ``blackjax.SamplingAlgorithm``.

    Examples
    --------
    >>> algorithm = adaptive_asvgd(lambda x: -0.5 * ((x - 300) / 20) ** 2)
    >>> key = jax.random.key(0)
    >>> state = algorithm.init(0.0, key)
    >>> for _ in range(30):
    ...     state, info = algorithm.step(key, state)
    >>> cloud = state.particles
    >>> print(info.settled, cloud.mean().round(), cloud.std().round())
    True 300.0 20.0
    """

    def __call__(
        self,
        logdensity_fn: Callable[[Any], Array],
        num_particles: int | None = None,
        *,
        damping: Damping = GRADIENT_RESTART,
        batch_size: int | None = None,
    ) -> "SamplingAlgorithm":
        _check_start(logdensity_fn, num_particles)
        parts = _Parts(damping, batch_size)

        def init_fn(position: Any, rng_key: Array | None = None) -> AdaptiveASVGDState:
            return parts.init(position, logdensity_fn, rng_key, num_particles)

        def step_fn(rng_key: Array, state: AdaptiveASVGDState) -> _Transition:
            return parts.kernel(rng_key, state, logdensity_fn)

        return load_blackjax().SamplingAlgorithm(init_fn, step_fn)

    @staticmethod
    def init(
        position: Any,
        logdensity_fn: Callable[[Any], Array],
        rng_key: Array | None = None,
        num_particles: int | None = None,
        *,
        batch_size: int | None = None,
    ) -> AdaptiveASVGDState:
        """A first cloud near one position, at rest. The key is required."""
        _check_start(logdensity_fn, num_particles)
        parts = _Parts(GRADIENT_RESTART, batch_size)
        return parts.init(position, logdensity_fn, rng_key, num_particles)

    @staticmethod
    def build_kernel(
        damping: Damping = GRADIENT_RESTART, *, batch_size: int | None = None
    ) -> Callable[..., _Transition]:
        """Build ``kernel(rng_key, state, logdensity_fn)``.

        Use it when the log density changes between steps. The parameters are those of
        :func:`adaptive_asvgd`.
        """
        return _Parts(damping, batch_size).kernel


adaptive_asvgd = _AdaptiveASVGD()


class _Parts:
    """``init`` and the kernel, which share the last log density's compiled code."""

    def __init__(self, damping: Damping, batch_size: int | None) -> None:
        check_damping(damping)
        if batch_size is not None:
            check_count("batch_size", batch_size)
        self._advance, self._batch_size = partial(_advance, damping), batch_size
        self._last: Any = None, None

    def init(
        self,
        position: Any,
        logdensity_fn: Callable[[Any], Array],
        rng_key: Array | None,
        num_particles: int | None,
    ) -> AdaptiveASVGDState:
        if rng_key is None:
            raise TypeError(
                "The first cloud is random, so `init` needs a key. Call "
                "`init(position, jax.random.key(0))`."
            )
        leaves = jax.tree.leaves(position := as_position(position, "position"))
        size = sum(leaf.size for leaf in leaves)
        usual = np.clip(_PARTICLES_PER_DIMENSION * size, *_USUAL_PARTICLES)
        count = num_particles or int(usual)
        check_memory(
            _COPIES * count * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves),
            f"{count:,} particles in {size:,} dimensions",
            "Lower `num_particles`.",
        )
        # One flat call in float32, since a generator is slow to compile.
        normals = jax.random.normal(
            rng_key, ((SPARE_NORMALS + count) * size,), "float32"
        )
        density = self._density(logdensity_fn, position, 0)
        state = density.run(_start, position, normals)
        _check_first_cloud(state.particles)
        return state

    def kernel(
        self,
        rng_key: Array,
        state: AdaptiveASVGDState,
        logdensity_fn: Callable[[Any], Array],
    ) -> _Transition:
        _check_particles(state)
        density = self._density(logdensity_fn, state.particles, 1)
        return density.run(self._advance, state)

    def _density(self, logdensity_fn: Any, tree: Any, num_leading: int) -> Density:
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((1, *x.shape[num_leading:]), x.dtype), tree
        )
        key = logdensity_fn, jax.tree.flatten(like), jax.default_matmul_precision.value
        known, density = self._last
        if known != key:
            density = Density(logdensity_fn, like, self._batch_size)
            self._last = key, density
        return density


def _start(density: Density, position: Any, normals: Any) -> AdaptiveASVGDState:
    (row,) = flatten(jax.tree.map(lambda leaf: leaf[None], position))
    evaluate = partial(density, block=NUM_RUNS)
    cloud = first_cloud(evaluate, row, normals.reshape(-1, len(row)))
    state = first_state(cloud.astype(row.dtype))
    return _map_particles(density.unravel, state)


def _advance(damping: Damping, density: Density, state: Any) -> _Transition:
    state = _map_particles(flatten, state)
    dtype = state.particles.dtype
    state, info = jax.tree.map(  # NumPy may have computed in more precision
        lambda x: x.astype(dtype) if x.dtype.kind == "f" else x,
        adaptive_transition(state, density, damping),
    )
    return _map_particles(density.unravel, state), info


def _map_particles(fn: Any, state: AdaptiveASVGDState) -> AdaptiveASVGDState:
    return state._replace(particles=fn(state.particles), momenta=fn(state.momenta))


def _check_start(logdensity_fn: Any, num_particles: int | None) -> None:
    check_callable(logdensity_fn)
    if num_particles is not None:
        check_count("num_particles", num_particles, _MIN_PARTICLES)
        check_at_most("num_particles", num_particles, _MAX_PARTICLES)


def _check_first_cloud(particles: Any) -> None:
    if any(map(is_traced, jax.tree.leaves(particles))):
        return
    cloud = flatten(jax.device_get(particles))
    if not np.isfinite(cloud).all():
        raise ValueError(
            "`logdensity_fn` or its gradient is NaN or infinite at `position`, or all "
            "around it. Check the data for NaN, and pass a position inside the "
            "support, with any constrained parameter transformed to the real line."
            + float64_hint(cloud.dtype)
        )
    if (np.ptp(cloud, axis=0) == 0).any():
        raise ValueError(
            "The target is so narrow, beside its distance from 0, that the particles "
            "are identical in some coordinate. Centre and rescale it, and check that "
            "it is proper." + float64_hint(cloud.dtype)
        )


def _check_particles(state: AdaptiveASVGDState) -> None:
    """The user may have replaced them."""
    found, wanted = (
        jax.tree.map(jnp.shape, x) for x in (state.particles, state.momenta)
    )
    if found != wanted:
        raise ValueError(
            f"`state.particles` has the shapes {found}, but `state.momenta` has "
            f"{wanted}. Keep the shapes that `init` made, and pass `num_particles` to "
            "`adaptive_asvgd` for another number of particles."
        )
    check_distinct(state.particles)
