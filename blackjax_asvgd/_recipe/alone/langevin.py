"""The unadjusted Langevin steps that the paper compares with, from BlackJAX's parts."""

from collections.abc import Callable
from typing import Any

from jax import Array

from blackjax_asvgd._basics import load_blackjax
from blackjax_asvgd._run import Cloud

# A position to that position, its log density and its gradient.
_ToPoint = Callable[[Any], Cloud]


def ula_step(key: Array, point: Cloud, evaluate: _ToPoint, step_size: Any) -> Cloud:
    """dx = gradient dt + sqrt(2) dW"""
    diffuse = load_blackjax().sgmcmc.diffusions.overdamped_langevin()
    return evaluate(diffuse(key, point.position, point.gradient, step_size))


def uld_step(
    key: Array,
    position: Any,
    momentum: Array,
    evaluate: _ToPoint,
    step_size: Any,
    friction: float = 1.0,
    mass: float = 1.0,
) -> tuple[Cloud, Array]:
    """dx = p / m dt, dp = gradient dt - friction p / m dt + sqrt(2 friction) dW"""
    # Time and momentum are rescaled to the unit mass that BlackJAX's diffusion has.
    step_size = step_size / mass**0.5
    # With the gradient at the new position the scheme is semi-implicit Euler.
    point = evaluate(position + step_size * momentum)
    diffuse = load_blackjax().sgmcmc.diffusions.sghmc(alpha=friction / mass**0.5)
    _, momentum = diffuse(key, point.position, momentum, point.gradient, step_size)
    return point, momentum
