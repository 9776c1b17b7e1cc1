"""The experiments of Stein and Li (2025): targets, samplers and error measures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats
from scipy.spatial.distance import cdist

from blackjax_asvgd import asvgd, damping, kernels

STEP_SIZE = SIGMA = EPSILON = 0.1
BILINEAR_STEP_SIZE = 0.01
PRECISION = np.array([[3.0, -2.0], [-2.0, 3.0]])
COVARIANCE = np.linalg.inv(PRECISION)


def gaussian(x):
    return -x @ PRECISION @ x / 2


def quartic(x):
    return -jnp.sum(x**4) / 4


def bananas(x):
    sides = jnp.logaddexp(-2 * (x[0] - 3) ** 2, -2 * (x[0] + 3) ** 2)
    return -2 * (jnp.linalg.norm(x) - 3) ** 2 + sides


def anisotropic(x):
    return -jnp.sum((x - 1) ** 2 / jnp.array([10, 0.05])) / 2


class Experiment(NamedTuple):
    logdensity: Callable
    start_mean: tuple
    damping: Any = damping.restart()
    matrix: Any = None  # the bilinear kernel's A, or None for the Gaussian kernel
    regularization: float = EPSILON

    @property
    def step_size(self):
        return STEP_SIZE if self.matrix is None else BILINEAR_STEP_SIZE

    def start(self, seed, num_particles=500):
        covariance = np.eye(2) if self.matrix is None else [[3, 2], [2, 3]]
        rng = np.random.default_rng(seed)
        return rng.multivariate_normal(self.start_mean, covariance, num_particles)


NO_RESTARTS = damping.restart(speed=False, gradient=False)
# Where the records of the authors' runs differ from the paper's text, as recorded.
EXPERIMENTS = {
    "Gaussian, A = I": Experiment(gaussian, (1, 1), NO_RESTARTS, np.eye(2)),
    "Gaussian, A = 4 inv(Q)": Experiment(gaussian, (1, 1), NO_RESTARTS, 4 * COVARIANCE),
    "quartic": Experiment(quartic, (5, 0), regularization=0.01),
    "bananas from (0, 7)": Experiment(bananas, (0, 7), damping.constant(0.985)),
    "bananas from (7, 0)": Experiment(bananas, (7, 0), damping.constant(0.985)),
    "anisotropic": Experiment(anisotropic, (0, 0)),
}


def _asvgd(experiment, x, step_size):
    kernel = kernels.gaussian(SIGMA)
    if experiment.matrix is not None:
        kernel = kernels.bilinear(experiment.matrix)
    settings = step_size, kernel, experiment.regularization, experiment.damping
    ours = asvgd(experiment.logdensity, *settings, convection="paper")
    return ours.init(x), lambda key, state: ours.step(key, state)[0]


def _svgd(experiment, x, step_size):
    def kernel(a, b):
        if experiment.matrix is None:
            return jnp.exp(-((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2) / (2 * SIGMA**2))
        return a @ experiment.matrix @ b + 1

    gradient = jax.grad(experiment.logdensity)
    svgd = blackjax.svgd(gradient, optax.sgd(step_size), kernel, lambda state: state)
    return svgd.init(x, {}), lambda _, state: svgd.step(state)


def _mala(experiment, x, step_size):
    mala = blackjax.mala(experiment.logdensity, step_size)

    def step(key, state):
        return jax.vmap(mala.step)(jax.random.split(key, len(x)), state)[0]

    return jax.vmap(mala.init)(x), step


def _ula(experiment, x, step_size):
    gradient = jax.vmap(jax.grad(experiment.logdensity))
    diffuse = blackjax.sgmcmc.diffusions.overdamped_langevin()
    return (x,), lambda key, state: (diffuse(key, *state, gradient(*state), step_size),)


def _uld(experiment, x, step_size):
    """With unit mass and friction, and the gradient at the new position."""
    gradient = jax.vmap(jax.grad(experiment.logdensity))
    diffuse = blackjax.sgmcmc.diffusions.sghmc(alpha=1.0)

    def step(key, state):
        x, momentum = state
        x += step_size * momentum
        return x, diffuse(key, x, momentum, gradient(x), step_size)[1]

    return (x, jnp.zeros_like(x)), step


# Each gives a first state, whose first field is the particles, and a step.
METHODS = {"ASVGD": _asvgd, "SVGD": _svgd, "ULA": _ula, "MALA": _mala, "ULD": _uld}


def runner(experiment, method, num_steps=1000):
    """A compiled function from (seed, start, step size) to the particles' paths."""

    @jax.jit
    def run(seed, start, step_size):
        state, step = METHODS[method](experiment, start, step_size)
        keys = jax.random.split(jax.random.key(seed), num_steps)
        _, paths = jax.lax.scan(lambda s, k: ((new := step(k, s)), new[0]), state, keys)
        return jnp.concatenate([start[None], paths])

    return lambda *args: np.asarray(run(*args), float)


class Truth:
    """Draws and the normalising constant, from the density on a fine grid."""

    def __init__(self, logdensity, num_draws=2000, width=0.02):
        self.logdensity = jax.jit(jax.vmap(logdensity))
        axes = np.arange(-16, 18, width), np.arange(-7, 7, width)
        cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        mass = np.exp(np.asarray(self.logdensity(cells), float))
        self.log_normaliser = np.log(mass.sum() * width**2)
        rng = np.random.default_rng(0)
        # Stratified, so that the reference adds little noise of its own.
        levels = (np.arange(num_draws) + rng.random(num_draws)) / num_draws
        chosen = cells[np.searchsorted(np.cumsum(mass) / mass.sum(), levels)]
        self.draws = chosen + width * rng.uniform(-0.5, 0.5, chosen.shape)
        self._own_distance = cdist(self.draws, self.draws).mean()

    def energy_distance(self, x):
        if has_diverged(x):
            return np.nan
        between, within = cdist(x, self.draws).mean(), cdist(x, x).mean()
        return 2 * between - within - self._own_distance

    def kl_estimate(self, x):
        """The paper's: a kernel density estimate, scored on its own sample."""
        if has_diverged(x):
            return np.nan
        own = stats.gaussian_kde(x.T).logpdf(x.T)
        return np.mean(own - np.asarray(self.logdensity(x))) + self.log_normaliser


def has_diverged(x):
    return not (np.abs(x) < 1e4).all()
