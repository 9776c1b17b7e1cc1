"""The adaptive kernel in the shape of a BlackJAX algorithm."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from blackjax_asvgd._adaptive.start import first_cloud
from blackjax_asvgd._adaptive.state import (
    AdaptiveASVGDInfo,
    AdaptiveASVGDState,
    first_state,
    map_particles,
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
    check_scalar_logdensity,
    flatten,
    float64_hint,
    full_precision,
    is_traced,
    load_blackjax,
    map_blocks,
    unraveller,
)
from blackjax_asvgd._fitting import Evaluate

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
        start = _starter(logdensity_fn, num_particles, batch_size)
        kernel = self.build_kernel(damping, batch_size=batch_size)

        def step_fn(rng_key: Array, state: AdaptiveASVGDState) -> _Transition:
            return kernel(rng_key, state, logdensity_fn)

        return load_blackjax().SamplingAlgorithm(start, step_fn)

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
        return _starter(logdensity_fn, num_particles, batch_size)(position, rng_key)

    @staticmethod
    def build_kernel(
        damping: Damping = GRADIENT_RESTART, *, batch_size: int | None = None
    ) -> Callable[..., _Transition]:
        """Build ``kernel(rng_key, state, logdensity_fn)``.

        Use it when the log density changes between steps. The parameters are those of
        :func:`adaptive_asvgd`.
        """
        check_damping(damping)
        if batch_size is not None:
            check_count("batch_size", batch_size)

        def advance(logdensity_fn: Any, state: AdaptiveASVGDState) -> _Transition:
            unravel = unraveller(state.particles)
            state = map_particles(lambda tree: ravel_pytree(tree)[0], state)
            evaluate = _evaluator(logdensity_fn, unravel, batch_size)
            with full_precision():
                state, info = adaptive_transition(state, evaluate, damping)
            return map_particles(unravel, state), info

        last: list[Any] = [None, None]  # a log density, and its compiled step

        def kernel(
            rng_key: Array,
            state: AdaptiveASVGDState,
            logdensity_fn: Callable[[Any], Array],
        ) -> _Transition:
            _check_particles(state)
            if is_traced(state.step_size):
                return advance(logdensity_fn, state)
            known, compiled = last
            if known != logdensity_fn:
                compiled = jax.jit(partial(advance, logdensity_fn))
                last[:] = logdensity_fn, compiled
            return compiled(state)

        return kernel


adaptive_asvgd = _AdaptiveASVGD()


def _starter(
    logdensity_fn: Callable[[Any], Array],
    num_particles: int | None,
    batch_size: int | None,
) -> Callable[..., AdaptiveASVGDState]:
    """``init(position, rng_key)``, which is compiled once for all its calls."""
    check_callable(logdensity_fn)
    if num_particles is not None:
        check_count("num_particles", num_particles, _MIN_PARTICLES)
        check_at_most("num_particles", num_particles, _MAX_PARTICLES)
    if batch_size is not None:
        check_count("batch_size", batch_size)

    @jax.jit
    def start(position: Any, rng_key: Array) -> AdaptiveASVGDState:
        row, unravel = ravel_pytree(position)
        count = num_particles or default_particles(len(row))
        check_memory(
            _COPIES * count * row.size * row.dtype.itemsize,
            f"{count:,} particles in {len(row):,} dimensions",
            "Lower `num_particles`.",
        )
        evaluate = _evaluator(logdensity_fn, unravel, batch_size)
        with full_precision():
            state = first_state(first_cloud(rng_key, evaluate, row, count))
        return map_particles(unravel, state)

    def init_fn(position: Any, rng_key: Array | None = None) -> AdaptiveASVGDState:
        if rng_key is None:
            raise TypeError(
                "The first cloud is random, so `init` needs a key. Call "
                "`init(position, jax.random.key(0))`."
            )
        state = start(as_position(position, "position"), rng_key)
        _check_first_cloud(state.particles)
        return state

    return init_fn


def default_particles(dimension: int) -> int:
    return int(np.clip(_PARTICLES_PER_DIMENSION * dimension, *_USUAL_PARTICLES))


def _evaluator(
    logdensity_fn: Callable[[Any], Array],
    unravel: Callable[[Array], Any],
    batch_size: int | None,
) -> Evaluate:
    asked = jax.default_matmul_precision.value

    @jax.jit  # so that it is traced once, for batches of every size
    @jax.value_and_grad
    def of_a_row(row: Array) -> Array:
        with full_precision(asked):
            value = logdensity_fn(unravel(row))
        check_scalar_logdensity(value)
        return jnp.asarray(value, row.dtype)

    def evaluate(rows: Array) -> tuple[Array, Array]:
        values, slopes = map_blocks(jax.vmap(of_a_row), batch_size or len(rows), rows)
        is_good = jnp.isfinite(values) & jnp.isfinite(slopes).all(axis=1)
        slopes = jnp.where(is_good[:, None], slopes, 0)
        return jnp.where(is_good, values, -jnp.inf), slopes

    return evaluate


def _check_first_cloud(particles: Any) -> None:
    cloud = flatten(particles)
    if is_traced(cloud):
        return
    if not np.isfinite(cloud).all():
        raise ValueError(
            "`logdensity_fn` or its gradient is NaN or infinite at `position`, or all "
            "around it. Check the data for NaN, and pass a position inside the "
            "support, with any constrained parameter transformed to the real line."
            + float64_hint(cloud.dtype)
        )
    if (np.ptp(np.asarray(cloud), axis=0) == 0).any():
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
