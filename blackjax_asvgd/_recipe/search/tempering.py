"""Starts for a rugged density, where most climbs end on a hill of no account.

BlackJAX's SMC carries particles from a wide Gaussian to the target, so that they gather
where the mass is. Its steps run on the host, and call the density that is already
compiled: ``blackjax.adaptive_tempered_smc`` would compile the model several times more.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from blackjax_asvgd._basics import Evaluate, draw_keys, load_blackjax, wrap_keys
from blackjax_asvgd._run import Cloud

_PARTICLES, _MAX_TEMPERATURES, _MOVES = 256, 30, 8
_TARGET_ESS = 0.5  # as a share of the particles
_STEP_SIZES = 0.1, 3.0  # each move draws its own, in units of the typical width
_HOPELESS = -1e20  # stands for a log density of minus infinity


def temper(
    rng: np.random.Generator, evaluate: Evaluate, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The last particles. On a hard target they are not yet at its temperature."""
    base = load_blackjax().smc.base
    power = 0.0  # of the target, and one minus that of the Gaussian

    def excess(white: np.ndarray) -> Cloud:
        """The target's log density less the Gaussian's."""
        values, gradients = evaluate(mean + sd * white)
        values = np.maximum(values + np.sum(white**2, axis=1) / 2, _HOPELESS)
        return Cloud(white, values, sd * gradients + white)

    def update(power: float, _: Any, cloud: Cloud, __: Any) -> tuple[Cloud, None]:
        for _ in range(_MOVES):
            cloud = _move(rng, excess, cloud, power)
        return cloud, None

    def log_weights(cloud: Cloud) -> np.ndarray:
        """Also takes the next power, which the moved particles decide."""
        nonlocal power
        values = cloud.logdensity - cloud.logdensity.max()
        rise = np.exp(float(_log_rise(values, np.log1p(-power))))
        power = min(power + rise, 1.0) if rise > 0 else 1.0
        return rise * values

    cloud = excess(rng.normal(size=(_PARTICLES, len(mean))))
    state = base.SMCState(cloud, jax.nn.softmax(log_weights(cloud)), {})
    for key in draw_keys(rng, _MAX_TEMPERATURES):
        is_last = not power < 0.999
        weigh = (lambda cloud: 0 * cloud.logdensity) if is_last else log_weights
        move = partial(update, power)
        state, _ = base.step(wrap_keys(key), state, move, weigh, _resample)
        if is_last:
            break
    moved: Any = state.particles
    return mean + sd * moved.position


@partial(jax.jit, static_argnums=2)
def _resample(key: Any, weights: Any, count: int) -> Any:
    return load_blackjax().smc.resampling.systematic(key, weights, count)


@jax.jit
def _log_rise(values: Any, most: Any) -> Any:
    """Of the power. It is sought in logs, since the first may be tiny."""
    smc = load_blackjax().smc

    def surplus(log_rise: Any) -> Any:
        found = smc.ess.ess(jax.numpy.exp(log_rise) * values) / len(values)
        return found - _TARGET_ESS

    least = most - np.log(-_HOPELESS) / 2
    return jax.numpy.fmax(smc.solver.dichotomy(surplus, least, most), least)


def _move(rng: np.random.Generator, excess: Any, cloud: Cloud, power: float) -> Cloud:
    """Langevin steps, or for half of the particles a leap along one coordinate."""
    (count, dimension), x = cloud.position.shape, cloud.position

    def level(cloud: Cloud) -> np.ndarray:
        return power * cloud.logdensity - np.sum(cloud.position**2, axis=1) / 2

    def slope(cloud: Cloud) -> np.ndarray:
        return power * cloud.gradient - cloud.position

    width = 1 / (np.quantile(np.abs(slope(cloud)), 0.7, axis=0) + 1)
    low, high = np.log(_STEP_SIZES)
    sizes = np.exp(rng.uniform(low, high, (count, 1))) / dimension ** (1 / 6)
    is_leap = rng.random((count, 1)) < 0.5
    is_picked = np.arange(dimension) == rng.integers(dimension, size=(count, 1))
    step = np.where(is_leap, is_picked * x.std(axis=0), width) * sizes
    drift = np.where(is_leap, 0, step / 2)

    noise = rng.normal(size=x.shape)
    new = excess(x + step * (noise + drift * slope(cloud)))
    back = noise + drift * (slope(cloud) + slope(new))
    log_ratio = level(new) - level(cloud) + np.sum(noise**2 - back**2, axis=1) / 2
    return new.where(np.log(rng.random(count)) < log_ratio, cloud)
