"""Logistic regressions on many rows: the cost in gradients, and minibatches."""

import time

import arviz  # noqa: F401 (or else its import would be timed)
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from tables import print_table

from blackjax_asvgd import sample

NUM_ROWS, NUM_PREDICTORS = 100_000, 5


def logistic(x, y, batch_size):
    beta = numpyro.sample("beta", dist.Normal(0, 5).expand([x.shape[1]]).to_event(1))
    with numpyro.plate("row", len(x), subsample_size=batch_size) as rows:
        numpyro.sample("y", dist.Bernoulli(logits=x[rows] @ beta), obs=y[rows])


def simulate(num_rows, num_predictors):
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [np.ones(num_rows), rng.normal(1, 1, (num_rows, num_predictors))]
    )
    return x, rng.logistic(x @ rng.normal(0, 0.5, x.shape[1])) > 0


def count_gradients(seed):
    x, y = simulate(20_000, 7)
    options = {"log_likelihood": False, "progress_bar": False}
    with jax.enable_x64():
        attrs = sample(seed, logistic, (x, y, None), **options).posterior.attrs
    return {"gradients": attrs["gradient_evaluations"], "verdict": attrs["verdict"]}


def main():
    print_table("8 coefficients, all 20,000 rows", [*map(count_gradients, range(3))])
    x, y = simulate(NUM_ROWS, NUM_PREDICTORS)
    order = np.lexsort((x[:, 1], y))
    rows, full = [], None
    for batch_size in (None, 1000, 100):
        began = time.perf_counter()
        args = x[order], y[order].astype(int), batch_size
        posterior = sample(
            0, logistic, args, log_likelihood=False, progress_bar=False
        ).posterior
        beta = np.concatenate(posterior["beta"].values)
        full = beta if full is None else full
        rows.append(
            {
                "batch": batch_size or "all rows",
                "mean error": np.max(abs(beta.mean(0) - full.mean(0)) / full.std(0)),
                "sd error": np.max(abs(beta.std(0) / full.std(0) - 1)),
                "verdict": posterior.attrs["verdict"],
                "seconds": time.perf_counter() - began,
            }
        )
    print_table(f"{NUM_ROWS:,} rows, sorted by outcome and first predictor", rows)


if __name__ == "__main__":
    main()
