"""Error against gradients: ``adaptive_asvgd`` beside other samplers, on one seed.

The error is the worst of any mean or sd. Where a peer has a setting, each of a few
values is run, and the peer is credited with the best.
"""

import argparse
import sys
from functools import partial

import blackjax
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import posteriors
from accuracy import CountingNUTS
from blackjax.util import run_inference_algorithm
from jax.flatten_util import ravel_pytree
from kernel import Counted, stepper
from numpyro.infer import MCMC
from tables import print_table

from blackjax_asvgd import damping, from_model

KEY = jax.random.key(0)
GOALS = 0.1, 0.05
LEARNING_RATES = 0.001, 0.01, 0.1, 1.0, 10.0
MALA_STEP_SIZES, MALA_STEPS = 10.0 ** np.arange(-7, 1), 100_000
NUTS_WARM_UPS, NUTS_DRAWS, NUTS_GRADIENTS = (150, 1000), 4000, 500_000


class Case:
    def __init__(self, name, folder):
        self.model, self.data, self._reference = posteriors.load(name, folder)
        self.target = from_model(self.model, (self.data,))
        self.constrain = jax.jit(jax.vmap(self.target.constrain))

    def error(self, sites, rows=np.s_[:]):
        draws = {name: np.asarray(values)[rows] for name, values in sites.items()}
        with np.errstate(all="ignore"):
            worst = posteriors.errors(draws, self._reference)[:2].max()
        return np.nan_to_num(worst, nan=np.inf, posinf=np.inf)

    def starts(self, count):
        """As NumPyro draws them."""
        row, unravel = ravel_pytree(self.target.initial_position)
        rows = jax.random.uniform(KEY, (count, len(row)), minval=-2, maxval=2)
        return jax.vmap(unravel)(rows)


def marks(first, last):
    return np.unique(np.geomspace(first, last, 25).astype(int))


# Each method yields a curve of (gradients, error) for each of its settings.


def ours(case, num_steps=60, **options):
    steps = stepper(case.target, **options)(0, num_steps)
    yield [(s.gradients, case.error(case.constrain(s.particles))) for s in steps]


def svgd(case, rates=LEARNING_RATES, num_particles=100, num_steps=1000):
    @jax.jit
    def paths(rate):
        algorithm = blackjax.svgd(jax.grad(case.target.logdensity_fn), optax.adam(rate))
        state = algorithm.init(case.starts(num_particles), {"length_scale": 1.0})
        state = blackjax.vi.svgd.update_median_heuristic(state)
        return jax.lax.scan(
            lambda old, _: ((new := algorithm.step(old)), new.particles),
            state,
            length=num_steps,
        )[1]

    for path in map(paths, rates):
        clouds = {
            n: {site: values[n - 1] for site, values in path.items()}
            for n in marks(5, num_steps)
        }
        yield [
            (n * num_particles, case.error(case.constrain(clouds[n]))) for n in clouds
        ]


def mala(case, step_sizes=MALA_STEP_SIZES, num_steps=MALA_STEPS):
    """One chain, of which the first half is dropped."""

    @jax.jit
    def chain(step_size):
        return run_inference_algorithm(
            KEY,
            blackjax.mala(case.target.logdensity_fn, step_size),
            num_steps,
            initial_position=case.target.initial_position,
            transform=lambda state, _: state.position,
        )[1]

    for step_size in step_sizes:
        sites = case.constrain(chain(step_size))
        yield [(n, case.error(sites, np.s_[n // 2 : n])) for n in marks(500, num_steps)]


def pathfinder(case):
    """One path, with 4,000 draws. Its estimates of the ELBO are not counted."""
    density, per_estimate = Counted(case.target.logdensity_fn), 200
    pathfinder, start = blackjax.vi.pathfinder, case.target.initial_position

    @partial(jax.jit, static_argnums=0)
    def draws_of(length):
        state, _ = pathfinder.approximate(
            KEY, density, start, per_estimate, maxiter=length
        )
        return pathfinder.sample(KEY, state, 4000)[0]

    for length in (30, 100):
        density.count = 0
        draws = jax.block_until_ready(draws_of(length))
        error = case.error(case.constrain(draws))
        yield [(density.count - (length + 1) * per_estimate, error)]


def nuts(case, draws_at_a_time=500):
    """One chain of NumPyro's, until its draws or its gradients are spent."""
    for warm_up in NUTS_WARM_UPS:
        sizes = {"num_warmup": warm_up, "num_samples": draws_at_a_time}
        mcmc = MCMC(CountingNUTS(case.model), progress_bar=False, **sizes)
        key, parts, counts = KEY, [], []
        while len(counts) < NUTS_DRAWS and max(counts, default=0) < NUTS_GRADIENTS:
            mcmc.run(key, case.data, extra_fields=["num_steps"])
            mcmc.post_warmup_state, key = mcmc.last_state, mcmc.last_state.rng_key
            parts.append(mcmc.get_samples())
            counts += mcmc.get_extra_fields()["num_steps"].tolist()
        sites = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        first, *others = (n for n in marks(50, NUTS_DRAWS) if n <= len(counts))
        ends = [first, *(n for n in others if counts[n - 1] <= NUTS_GRADIENTS)]
        yield [(counts[n - 1], case.error(sites, np.s_[:n])) for n in ends]


METHODS = {
    "ASVGD": ours,
    "no momentum": partial(ours, damping=damping.constant(0.0)),
    "SVGD": svgd,
    "MALA": mala,
    "Pathfinder": pathfinder,
    "NUTS": nuts,
}


def gradients_to(goal, curve):
    """From which on the error stays within the goal."""
    needed = np.inf
    for gradients, error in reversed(curve):
        if error > goal:
            break
        needed = gradients
    return needed


def draw(found, path, goal, label):
    shape = 2, max((len(found) + 1) // 2, 5)
    figure, grid = plt.subplots(
        *shape, figsize=(16, 6.5), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (name, methods) in zip(grid.flat, found.items(), strict=False):
        for method, curves in methods.items():
            best = min(curves, key=lambda c: (gradients_to(goal, c), c[-1][1]))
            gradients, errors = np.transpose(best)
            style = "o" if len(best) == 1 else "-"
            ax.loglog(gradients, np.minimum(errors, 20), style, label=method)
        ax.axhline(goal, color="0.6", linestyle=":")
        ax.set(title=name, ylim=(0.005, 25))
    figure.supxlabel("gradients, with the start or the warm-up")
    figure.supylabel(f"{label} (cut off at 20)")
    figure.legend(grid[0, 0].lines[:-1], methods, loc="outside upper center", ncols=6)
    figure.savefig(path, dpi=80)


def print_needs(found, goal):
    rows = []
    for name, methods in found.items():
        row = {m: min(gradients_to(goal, c) for c in methods[m]) for m in methods}
        # Where NUTS did not get there, it needs more than its shorter run took.
        spent = min(curve[-1][0] for curve in methods["NUTS"])
        at_least = spent if row["NUTS"] == np.inf else row["NUTS"]
        rows.append(
            {"posterior": name, **row, "NUTS over ours": at_least / row["ASVGD"]}
        )
    print_table(f"Gradients until the error stays within {goal}", rows)
    print("Median ratio:", np.median([row["NUTS over ours"] for row in rows]).round(1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    names = list(posteriors.POSTERIORS)
    parser.add_argument("--posteriors", nargs="+", choices=names, default=names)
    parser.add_argument("--picture", default="kernel.png")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    found = {}
    for name in args.posteriors:
        case = Case(name, args.posteriordb)
        found[name] = {method: [*run(case)] for method, run in METHODS.items()}
        print(name, "is done", file=sys.stderr)
    draw(
        found,
        args.picture,
        GOALS[0],
        "worst error of a mean or an sd, in reference sds",
    )
    for goal in GOALS:
        print_needs(found, goal)


if __name__ == "__main__":
    main()
