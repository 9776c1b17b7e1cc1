"""ASVGD in the shape of a BlackJAX algorithm."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from blackjax_asvgd._algorithm.damping import Damping, check_damping, constant, restart
from blackjax_asvgd._algorithm.kernels import Kernel, KernelLike, as_kernel, gaussian
from blackjax_asvgd._algorithm.state import ASVGDInfo, ASVGDState, at_rest
from blackjax_asvgd._algorithm.step import Convection, check_invertible, step
from blackjax_asvgd._basics import (
    as_cloud,
    check_count,
    check_distinct,
    check_positive,
    check_scalar_logdensity,
    is_zero,
    load_blackjax,
    map_blocks,
    unraveller,
)

if TYPE_CHECKING:
    from blackjax import SamplingAlgorithm

_Transition = tuple[ASVGDState, ASVGDInfo]
_ADAPTIVE_GAUSSIAN = gaussian()
_BOTH_RESTARTS = restart()
_HEAVY_BALL = constant(0.9)


def _taking_position(init: Callable[..., ASVGDState]) -> Callable[..., ASVGDState]:
    """Let ``particles`` be passed by BlackJAX's keyword too."""

    @functools.wraps(init)
    def either(*args: Any, **kwargs: Any) -> ASVGDState:
        if "position" not in kwargs:
            return init(*args, **kwargs)
        if args or "particles" in kwargs:
            raise TypeError("`position` is another name for `particles`. Pass one.")
        return init(kwargs.pop("position"), **kwargs)

    return either


class _ASVGD:
    """Accelerated Stein variational gradient descent (Stein and Li, 2025).

    With ``h = sqrt(step_size)``, positions X and momenta Y, a step is::

        X <- X + h Y
        V  = N (K + N regularization I)^-1 Y
        Y <- alpha Y + h (phi + Q)

    K is the kernel matrix, phi is SVGD's direction, alpha comes from ``damping`` and
    Q is quadratic in V. The step is deterministic: it ignores its key.

    Parameters
    ----------
    logdensity_fn
        The log density of one particle, up to a constant.
    step_size
        The paper's tau.
    kernel
        From :mod:`blackjax_asvgd.kernels`, or a function ``k(x, y)``.
    regularization
        The paper's epsilon: the weight of the Wasserstein metric.
    damping
        From :mod:`blackjax_asvgd.damping`.
    convection
        True is the Q that the chain rule gives, and False is none. "paper" is that of
        the paper's Lemma 1, which holds only in one dimension.
    batch_size
        Differentiate this many particles at a time, to save memory. None is all.

    Returns
    -------
    A ``blackjax.SamplingAlgorithm``.

    Examples
    --------
    >>> algorithm = asvgd(lambda x: -0.5 * jnp.sum((x - 2) ** 2))
    >>> key = jax.random.key(0)
    >>> state = algorithm.init(jax.random.normal(key, (50, 2)))
    >>> step = jax.jit(algorithm.step)
    >>> for _ in range(300):
    ...     state, info = step(key, state)
    >>> round(float(state.particles.mean()), 1)
    2.0
    """

    def __call__(
        self,
        logdensity_fn: Callable[[Any], Array],
        step_size: ArrayLike = 0.1,
        kernel: KernelLike = _ADAPTIVE_GAUSSIAN,
        regularization: ArrayLike = 0.1,
        damping: Damping = _BOTH_RESTARTS,
        *,
        convection: Convection = True,
        batch_size: int | None = None,
    ) -> "SamplingAlgorithm":
        check_positive("step_size", step_size, "0.1")
        transition = self.build_kernel(
            kernel,
            regularization,
            damping,
            convection=convection,
            batch_size=batch_size,
        )

        @_taking_position
        def init_fn(particles: Any, rng_key: Array | None = None) -> ASVGDState:
            state = self.init(particles, logdensity_fn)
            check_invertible(as_kernel(kernel), regularization, state.particles)
            return state

        def step_fn(rng_key: Array, state: ASVGDState) -> _Transition:
            return transition(rng_key, state, logdensity_fn, step_size)

        return load_blackjax().SamplingAlgorithm(init_fn, step_fn)

    @staticmethod
    @_taking_position
    def init(
        particles: Any, logdensity_fn: Callable[[Any], Array] | None = None
    ) -> ASVGDState:
        """The state at rest, for any pytree with a leading particle axis.

        ``particles`` may also be passed as ``position``, as in BlackJAX.
        ``logdensity_fn``, if given, is checked to return a scalar, but not evaluated.
        """
        particles = as_cloud(particles)
        check_distinct(particles)
        if callable(logdensity_fn):
            one = jax.tree.map(lambda leaf: leaf[0], particles)
            check_scalar_logdensity(jax.eval_shape(logdensity_fn, one))
        return at_rest(particles)

    @staticmethod
    def build_kernel(
        kernel: KernelLike = _ADAPTIVE_GAUSSIAN,
        regularization: ArrayLike = 0.1,
        damping: Damping = _BOTH_RESTARTS,
        *,
        convection: Convection = True,
        batch_size: int | None = None,
    ) -> Callable[..., _Transition]:
        """Build ``transition(rng_key, state, logdensity_fn, step_size)``.

        Use it when the step size or the log density changes between steps. The
        parameters are those of :func:`asvgd`.
        """
        checked_kernel = _check_settings(
            kernel, regularization, damping, convection, batch_size
        )

        def transition(
            rng_key: Array,
            state: ASVGDState,
            logdensity_fn: Callable[[Any], Array],
            step_size: ArrayLike,
        ) -> _Transition:
            check_positive("step_size", step_size, "0.1")

            def scalar_fn(row: Array) -> Array:
                value = logdensity_fn(unraveller(state.particles)(row))
                check_scalar_logdensity(value)
                return value

            def evaluate(cloud: Array) -> tuple[Array, Array]:
                batched = jax.vmap(jax.value_and_grad(scalar_fn))
                return map_blocks(batched, batch_size or len(state.speeds), cloud)

            return step(
                state,
                evaluate,
                step_size,
                checked_kernel,
                regularization,
                damping,
                convection,
            )

        return transition

    def stochastic(
        self,
        grad_estimator: Callable[[Any, Any], Any],
        kernel: KernelLike = _ADAPTIVE_GAUSSIAN,
        regularization: ArrayLike = 0.1,
        damping: Damping = _HEAVY_BALL,
        *,
        convection: Convection = True,
    ) -> "SamplingAlgorithm":
        """ASVGD on minibatches, called like ``blackjax.sgld``.

        The step is ``step(rng_key, state, minibatch, step_size)``. The damping is
        constant by default, because noise would trip the restarts. No log density is
        computed, so the state and the info report 0 for it.

        Parameters
        ----------
        grad_estimator
            ``grad_estimator(position, minibatch)`` estimates the gradient of the log
            density; ``blackjax.sgmcmc.gradients.grad_estimator`` builds one.
        kernel, regularization, damping, convection
            As for :func:`asvgd`.
        """
        transition = self.build_kernel(
            kernel, regularization, damping, convection=convection
        )

        @_taking_position
        def init_fn(particles: Any, rng_key: Array | None = None) -> ASVGDState:
            return self.init(particles)

        def step_fn(
            rng_key: Array, state: ASVGDState, minibatch: Any, step_size: ArrayLike
        ) -> _Transition:
            zero = jnp.zeros((), state.speeds.dtype)
            logdensity_fn = with_gradient(
                lambda position: (zero, grad_estimator(position, minibatch))
            )
            return transition(rng_key, state, logdensity_fn, step_size)

        return load_blackjax().SamplingAlgorithm(init_fn, step_fn)


def with_gradient(
    value_and_grad_fn: Callable[[Any], tuple[Array, Any]],
) -> Callable[[Any], Array]:
    """A log density whose gradient is the one given, not one found by autodiff."""

    @jax.custom_vjp
    def logdensity_fn(position: Any) -> Array:
        return value_and_grad_fn(position)[0]

    def backward(gradient: Any, weight: Array) -> tuple[Any]:
        return (jax.tree.map(lambda g: weight.astype(g.dtype) * g, gradient),)

    logdensity_fn.defvjp(value_and_grad_fn, backward)
    return logdensity_fn


def _check_settings(
    kernel: KernelLike,
    regularization: Any,
    damping: Damping,
    convection: Convection,
    batch_size: int | None,
) -> Kernel:
    if not is_zero(regularization):
        check_positive("regularization", regularization, "0.1")
    check_damping(damping)
    if isinstance(convection, str) and convection != "paper":
        raise ValueError(
            f"`convection` is {convection!r}, which is unknown. Pass True for the "
            "chain rule's term, 'paper' for that of Lemma 1, or False for none."
        )
    if batch_size is not None:
        check_count("batch_size", batch_size)
    return as_kernel(kernel)


asvgd = _ASVGD()
