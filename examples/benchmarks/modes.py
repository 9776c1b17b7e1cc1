"""Several modes and the evidence, beside NUTS, BlackJAX's tempered SMC and nautilus.

Each method meets each model in a fresh process. Errors and evaluations are the worst
over the seeds; seconds are the first seed's, with compiling and without imports.
nautilus is `pip install nautilus-sampler`.
"""

import argparse
import json
import math
import time
import warnings
from functools import partial

import accuracy
import blackjax
import jax
import matplotlib.pyplot as plt
import numpy as np
from blackjax.smc import extend_params, resampling
from jax.flatten_util import ravel_pytree
from multimodal import CASES, weight_errors
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import (
    constrain_fn,
    log_density,
    potential_energy,
    unconstrain_fn,
)
from tables import in_fresh_process, print_table

from blackjax_asvgd import ConvergenceWarning, sample

SMC_PARTICLES, SMC_MOVES, SMC_LEAPFROG_STEPS = 2048, 10, 10
NAUTILUS_SECONDS, NAUTILUS_DIMENSIONS = 100, 16


def ours(seed, model):
    warnings.simplefilter("ignore", ConvergenceWarning)
    options = {"progress_bar": False, "log_likelihood": False, "log_evidence": True}
    posterior = sample(seed, model, **options).posterior
    draws = {name: np.concatenate(posterior[name].values) for name in posterior}
    attrs = posterior.attrs
    return draws, attrs["log_evidence"], attrs["gradient_evaluations"], attrs["verdict"]


def nuts(seed, model):
    draws, total, _, _ = accuracy.nuts()(seed, lambda _: model(), None)
    return (
        {name: np.concatenate(value) for name, value in draws.items()},
        None,
        total,
        "",
    )


def prior_of(model):
    """NumPyro adds Jacobians as factors named "_...", and those belong to the prior."""

    def is_likelihood(site):
        return site.get("is_observed", False) and not site["name"].startswith("_")

    return handlers.block(model, hide_fn=is_likelihood)


def smc(seed, model):
    """From the prior, with HMC moves whose step size follows their acceptance rate."""
    first, *keys = jax.random.split(jax.random.key(seed), 1000)
    prior = prior_of(model)
    values = Predictive(prior, num_samples=SMC_PARTICLES)(first)
    free = jax.vmap(partial(unconstrain_fn, prior, (), {}))(values)
    _, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], free))

    def log_prior(row):
        return -potential_energy(prior, (), {}, unravel(row))

    def log_likelihood(row):
        return -potential_energy(model, (), {}, unravel(row)) - log_prior(row)

    @jax.jit
    def step(key, state, size):
        parameters = {
            "step_size": size,
            "inverse_mass_matrix": state.particles.var(axis=0),
            "num_integration_steps": SMC_LEAPFROG_STEPS,
        }
        moves = (
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            extend_params(parameters),
        )
        state, info = blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            *moves,
            resampling.systematic,
            0.5,
            num_mcmc_steps=SMC_MOVES,
        ).step(key, state)
        size *= jax.numpy.exp(2 * (info.update_info.acceptance_rate.mean() - 0.8))
        return state, size, info.log_likelihood_increment

    rows = jax.vmap(lambda one: ravel_pytree(one)[0])(free)
    state, size, increments = blackjax.adaptive_tempered_smc.init(rows), 0.1, []
    while state.tempering_param < 1:
        state, size, increment = step(keys.pop(), state, size)
        increments.append(float(increment))
    rows = state.particles[resampling.systematic(keys.pop(), state.weights, len(rows))]
    draws = jax.vmap(lambda row: constrain_fn(model, (), {}, unravel(row)))(rows)
    evaluations = len(increments) * SMC_PARTICLES * SMC_MOVES * SMC_LEAPFROG_STEPS
    return jax.device_get(draws), sum(increments), evaluations, ""


def nautilus(seed, model):
    """As it comes, on a compiled batch likelihood. It needs the priors' quantiles."""
    from nautilus import Sampler

    prior = prior_of(model)
    _, unravel = ravel_pytree(
        example := Predictive(prior, num_samples=1)(jax.random.key(0))
    )

    def from_cube(row):
        def quantile(site):
            if site["type"] != "sample":
                return None
            distribution = site["fn"]
            while not hasattr(distribution, "loc") and hasattr(
                distribution, "base_dist"
            ):
                distribution = distribution.base_dist
            return distribution.icdf(unravel(row)[site["name"]][0])

        trace = handlers.trace(handlers.substitute(prior, substitute_fn=quantile))
        sites = trace.get_trace()
        return {name: sites[name]["value"] for name in example}

    def log_likelihood(row):
        values = from_cube(row)
        return (
            log_density(model, (), {}, values)[0]
            - log_density(prior, (), {}, values)[0]
        )

    size, batched = len(ravel_pytree(example)[0]), jax.jit(jax.vmap(log_likelihood))
    if size > NAUTILUS_DIMENSIONS:
        raise NotImplementedError
    # It needs two dimensions.
    sampler = Sampler(
        lambda cube: cube,
        lambda cube: np.asarray(batched(cube[:, :size])),
        n_dim=max(size, 2),
        vectorized=True,
        seed=seed,
    )
    has_finished = sampler.run(timeout=NAUTILUS_SECONDS, discard_exploration=True)
    cube, log_weights, _ = sampler.posterior()
    picks = resampling.systematic(jax.random.key(seed), np.exp(log_weights), 10_000)
    draws = jax.device_get(jax.vmap(from_cube)(cube[picks, :size]))
    return draws, sampler.log_z, sampler.n_like, "" if has_finished else "stopped"


METHODS = {"ours": ours, "nuts": nuts, "smc": smc, "nautilus": nautilus}


def measure(method, name, seed):
    case, began = CASES[name](np.random.default_rng(seed)), time.perf_counter()
    draws, log_evidence, evaluations, verdict = METHODS[method](seed, case.model)
    record = {"evaluations": int(evaluations), "seconds": time.perf_counter() - began}
    if case.cell:
        errors = map(float, weight_errors(case, draws))
        record |= dict(zip(("weight", "variation", "missed"), errors, strict=True))
    if None not in (log_evidence, case.log_evidence):
        record["evidence"] = abs(float(log_evidence) - case.log_evidence)
    if name == "forty_gaussians":
        record["draws"] = (
            draws["x"][:: math.ceil(len(draws["x"]) / 2048)].round(2).tolist()
        )
    return record | {"verdict": verdict}


def summarise(records):
    keys = ["weight", "variation", "missed", "evidence", "evaluations"]
    row = {
        key: max(r[key] for r in records) if key in records[0] else "" for key in keys
    }
    verdicts = ", ".join(record["verdict"] for record in records)
    return row | {"seconds": records[0]["seconds"], "verdicts": verdicts}


def draw(found, path):
    names = {"ours": "sample", "nuts": "NUTS", "smc": "tempered SMC"}
    means = np.random.default_rng(0).uniform(-40, 40, (40, 2))
    methods = [method for name, method in found if name == "forty_gaussians"]
    figure, axes = plt.subplots(
        1, len(methods), figsize=(3 * len(methods), 3.3), squeeze=False, sharey=True
    )
    for ax, method in zip(axes[0], methods, strict=True):
        ax.scatter(*means.T, s=110, facecolors="none", edgecolors="0.6", linewidths=0.7)
        ax.scatter(*np.transpose(found["forty_gaussians", method][0]["draws"]), s=1)
        ax.set(
            title=names.get(method, method), xlim=(-45, 45), ylim=(-45, 45), aspect=1
        )
    figure.savefig(path, dpi=90, bbox_inches="tight")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    several = [name for name in CASES if CASES[name](np.random.default_rng(0)).cell]
    parser.add_argument("--models", nargs="+", choices=CASES, default=several)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3, help="of ours; peers get one")
    parser.add_argument("--picture", help="where to draw the forty Gaussians")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.child:
        run = partial(measure, *args.methods, *args.models)
        try:
            return print(json.dumps([*map(run, range(args.seeds))]))
        except NotImplementedError:
            return print("[]")
    found = {}
    for name in args.models:
        for method in args.methods:
            options = ["--models", name, "--methods", method, "--child"]
            options += ["--seeds", args.seeds if method == "ours" else 1]
            env = {"JAX_NUM_CPU_DEVICES": "4"} if method == "nuts" else {}
            if records := in_fresh_process(__file__, *options, **env):
                found[name, method] = records
    rows = [{"model": n, "method": m, **summarise(r)} for (n, m), r in found.items()]
    print_table("Errors of the weights and of the log evidence", rows)
    if args.picture:
        draw(found, args.picture)


if __name__ == "__main__":
    main()
