"""``adaptive_asvgd`` on its own, with no options: errors, verdicts and gradients."""

import argparse
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import posteriors
from numpyro.infer import MCMC, NUTS
from tables import print_table

from blackjax_asvgd import ConvergenceWarning, adaptive_asvgd, from_model


class Counted:
    """A log density that counts the points at which it is evaluated."""

    def __init__(self, logdensity_fn):
        self._logdensity_fn, self.count = logdensity_fn, 0

    def __call__(self, position):
        value = self._logdensity_fn(position)
        known = jax.lax.stop_gradient(value)
        return value + jax.pure_callback(
            self._tally, known, known, vmap_method="expand_dims"
        )

    def _tally(self, values):
        self.count += values.size
        return np.zeros(values.shape, values.dtype)  # running JAX here could deadlock


class Step(NamedTuple):
    particles: dict
    gradients: int  # so far, with the start
    is_settled: bool


def stepper(target, **options):
    """A function from a seed and a number of steps to each of those steps."""
    density = Counted(target.logdensity_fn)
    algorithm = adaptive_asvgd(density, **options)

    def steps(seed, num_steps):
        key, density.count = jax.random.key(seed), 0
        state = algorithm.init(target.initial_position, key)
        for _ in range(num_steps):
            state, info = jax.block_until_ready(algorithm.step(key, state))
            yield Step(state.particles, density.count, bool(info.settled))

    return steps


def measure(model, data, reference, num_steps, seeds):
    """The worst over the seeds."""
    target, rows, verdicts = from_model(model, (data,)), [], []
    steps_of = stepper(target)
    for seed in seeds:
        steps = [*steps_of(seed, num_steps)]
        idata = target.to_inference_data(
            seed, steps[-1].particles, log_likelihood=False
        )
        attrs = idata.posterior.attrs
        mean, sd, tail = posteriors.errors(idata.posterior, reference)
        settled = next((n for n, s in enumerate(steps) if s.is_settled), num_steps - 1)
        verdicts.append(attrs["verdict"])
        rows.append(
            {"particles": idata.posterior.sizes["draw"], "steps": num_steps}
            | {"mean": mean, "sd": sd, "tail": tail, "gradients": steps[-1].gradients}
            | {"settled by step": settled + 1 if steps[settled].is_settled else np.inf}
            | {"gradients by then": steps[settled].gradients}
            | {"gradients of the check": attrs["gradient_evaluations"]}
        )
    worst = {key: max(row[key] for row in rows) for key in rows[0]}
    return worst | {"ok": f"{verdicts.count('ok')} of {len(verdicts)}"}


def thousand_normals():
    sds = np.geomspace(0.01, 100, 1000)

    def model(_):
        numpyro.sample("x", dist.Normal(1, sds).to_event(1))

    summary = {"mean": np.ones(1000), "sd": sds}
    summary |= {"q05": 1 - 1.645 * sds, "q95": 1 + 1.645 * sds}
    return model, None, posteriors.by_element({"x": summary})


def breast_cancer(prior_sd):
    """With an intercept. The reference is 40,000 draws of NUTS."""
    from sklearn.datasets import load_breast_cancer

    x, y = load_breast_cancer(return_X_y=True)
    x = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])

    def model(_):
        beta = posteriors.vector("beta", dist.Normal(0, prior_sd), x.shape[1])
        numpyro.sample("y", dist.Bernoulli(logits=jnp.dot(x, beta)), obs=y)

    nuts = NUTS(model, dense_mass=True)
    mcmc = MCMC(nuts, num_warmup=2000, num_samples=40_000, progress_bar=False)
    mcmc.run(jax.random.key(0), None)
    columns = enumerate(np.asarray(mcmc.get_samples()["beta"]).T, 1)
    return model, None, {f"beta[{n}]": posteriors.summarise(c) for n, c in columns}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--float32", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", not args.float32)
    warnings.simplefilter("ignore", ConvergenceWarning)

    def row(name, case, num_steps):
        return {"posterior": name, **measure(*case, num_steps, range(args.seeds))}

    cases = {n: posteriors.load(n, args.posteriordb) for n in posteriors.POSTERIORS}
    rows = [row(name, case, 30) for name, case in cases.items()]
    print_table("The worst over the seeds", rows)
    for key in ("gradients", "gradients by then"):
        print(f"\nMedian {key}: {np.median([row[key] for row in rows]):,.0f}")
    rows = [
        row("eight_schools", cases["eight_schools"], 1000),
        row("1,000 normals", thousand_normals(), 100),
        *(
            row(f"breast cancer, prior sd {s}", breast_cancer(s), 60)
            for s in (1, 2.5, 10)
        ),
    ]
    print_table("Long runs and more dimensions", rows)


if __name__ == "__main__":
    main()
