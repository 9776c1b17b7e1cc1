"""A Bayesian neural network on minibatches: 50 hidden units, 20 particles.

A network has too many modes for any check to pass, so this drives the kernel directly
and judges the particles as an ensemble, by their predictions.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from blackjax.sgmcmc.gradients import grad_estimator
from jax.scipy.stats import norm

from blackjax_asvgd import asvgd, damping

HIDDEN, PARTICLES, BATCH_SIZE, STEPS = 50, 20, 100, 2000


def predict(position, x):
    """A position is both layers' weights and biases, then the noise's log precision."""
    first = position[: -HIDDEN - 2].reshape(-1, HIDDEN)
    hidden = jax.nn.relu(x @ first[:-1] + first[-1])
    return hidden @ position[-HIDDEN - 2 : -2] + position[-2]


def log_prior(position):
    """Standard normal weights, and Gamma(1, rate 0.1) for the precision."""
    return (
        -position[:-1] @ position[:-1] / 2 + position[-1] - jnp.exp(position[-1]) / 10
    )


def log_likelihood(position, row):
    return norm.logpdf(row[-1], predict(position, row[:-1]), jnp.exp(-position[-1] / 2))


def first_particles(rng, num_inputs):
    first = rng.normal(size=(PARTICLES, (num_inputs + 1) * HIDDEN)) / np.sqrt(
        num_inputs + 1
    )
    rest = rng.normal(size=(PARTICLES, HIDDEN + 2)) / np.sqrt(HIDDEN + 1)
    return np.hstack([first, rest], dtype=np.float32)


def draw_batches(rng, rows):
    """STEPS x BATCH_SIZE rows, reshuffled for every pass."""
    shape = STEPS, BATCH_SIZE
    passes = [
        rng.permutation(len(rows)) for _ in range(np.prod(shape) // len(rows) + 1)
    ]
    return rows[np.resize(np.concatenate(passes), shape)]


@jax.jit
def fit(particles, batches, num_rows, step_size):
    """ASVGD in coordinates scaled by the gradients' running size, as Adam has them."""
    gradient = grad_estimator(log_prior, log_likelihood, num_rows)

    def step(carry, inputs):
        (state, squares), (batch, size) = carry, inputs
        scale = squares**-0.25
        algorithm = asvgd.stochastic(
            lambda z, batch: scale * gradient(scale * z, batch),
            damping=damping.constant(0.99),
        )
        state, _ = algorithm.step(None, rescale(state, 1 / scale), batch, size)
        newest = jnp.mean((state.logdensity_grad / scale) ** 2, axis=0)
        return (rescale(state, scale), 0.98 * squares + 0.02 * newest + 1e-8), None

    # Until gradients have been seen, take each row to add about 1 to them.
    start = asvgd.init(particles), jnp.full_like(particles[0], num_rows) ** 2
    sizes = optax.cosine_decay_schedule(step_size, STEPS)(jnp.arange(STEPS))
    return jax.lax.scan(step, start, (batches, sizes))[0][0].particles


def rescale(state, factor):
    return state._replace(
        particles=factor * state.particles, momenta=factor * state.momenta
    )


def train_and_score(seed, train, test, step_size, fit=fit):
    """The RMSE and the mean log-likelihood on ``test``, in the target's own units."""
    rng = np.random.default_rng(seed)
    mean, sd = train.mean(axis=0), train.std(axis=0)
    train, test = (((rows - mean) / sd).astype(np.float32) for rows in (train, test))
    start = first_particles(rng, train.shape[1] - 1)
    particles = fit(start, draw_batches(rng, train), len(train), step_size)

    prediction = jax.vmap(predict, (0, None))(particles, test[:, :-1]).mean(axis=0)
    terms = jax.vmap(jax.vmap(log_likelihood, (None, 0)), (0, None))(particles, test)
    rmse = sd[-1] * np.sqrt(np.mean((prediction - test[:, -1]) ** 2))
    density = jax.nn.logsumexp(terms, axis=0) - np.log(PARTICLES * sd[-1])
    return float(rmse), float(density.mean())


def main():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1200, 3))
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.2 * rng.normal(size=len(x))
    rows = np.column_stack([x, y])
    rmse, density = train_and_score(0, rows[:1000], rows[1000:], step_size=0.01)
    print(f"Test RMSE {rmse:.3f} (the noise is 0.2), log-likelihood {density:.3f}")


if __name__ == "__main__":
    main()
