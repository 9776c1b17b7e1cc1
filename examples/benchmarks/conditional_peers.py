"""Error against gradients in conditional coordinates: ASVGD beside other samplers.

On the posteriors of conditional.py, with its errors, and with one seed. All methods but
the last work through the same map, and are charged for finding it. SVGD and MALA are
credited with the best of three settings.
"""

import sys
from functools import partial

import blackjax
import conditional
import jax
import kernel_peers
import large
import numpy as np
from blackjax.util import run_inference_algorithm
from jax.flatten_util import ravel_pytree
from kernel_peers import KEY, gradients_to, marks
from tables import print_table

from blackjax_asvgd import damping

NUTS_DRAWS, GOAL = 1000, 1.0


class Case:
    def __init__(self, target, error):
        self.target, self._error = target, error
        self.constrain = jax.jit(jax.vmap(target.constrain))
        self.dimension = ravel_pytree(target.initial_position)[0].size

    def error(self, sites, rows=np.s_[:]):
        draws = {name: np.asarray(x)[rows][None] for name, x in sites.items()}
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._error(draws), nan=np.inf, posinf=np.inf)

    def starts(self, count):
        _, unravel = ravel_pytree(self.target.initial_position)
        return jax.vmap(unravel)(jax.random.normal(KEY, (count, self.dimension)))


def nuts(case, warm_up):
    """One chain of BlackJAX's: its curve, and its gradients for an effective draw."""
    density, position = case.target.logdensity_fn, case.target.initial_position
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        density,
        adaptation_info_fn=lambda _, info, __: info.num_integration_steps,
    )
    (state, tuning), warming = adaptation.run(KEY, position, warm_up)
    _, (draws, steps) = run_inference_algorithm(
        jax.random.fold_in(KEY, 1),
        blackjax.nuts(density, **tuning),
        NUTS_DRAWS,
        state,
        transform=lambda state, info: (state.position, info.num_integration_steps),
    )
    sites, spent = case.constrain(draws), np.sum(warming) + np.cumsum(steps)
    curve = [
        (spent[n - 1], case.error(sites, np.s_[:n])) for n in marks(50, NUTS_DRAWS)
    ]
    ess = large.least_ess({name: np.asarray(x)[None] for name, x in sites.items()})
    return curve, float(np.sum(steps)) / ess


def measure(written, error):
    case = Case(written.reparameterize(0), error)
    sizes = case.dimension ** (-1 / 3) * np.array([0.1, 0.3, 1.0])  # as MALA scales
    through, price = nuts(case, 150)
    without, price_without = nuts(Case(written, error), 1000)
    found = {
        "ASVGD": kernel_peers.ours(case, 30),
        "no momentum": kernel_peers.ours(case, 30, damping=damping.constant(0.0)),
        "SVGD": kernel_peers.svgd(case, (0.003, 0.03, 0.3), num_steps=200),
        "MALA": kernel_peers.mala(case, sizes, 20_000),
        "NUTS": [through],
    }
    charged = partial(np.add, [case.target.gradient_evaluations, 0])
    found = {name: [charged(c).tolist() for c in each] for name, each in found.items()}
    prices = {"as written": price_without, "through the map": price}
    return found | {"NUTS as written": [without]}, prices


def main():
    parser = conditional.arguments(__doc__)
    parser.add_argument("--picture", default="conditional.png")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    found, needs, ends, prices = {}, [], [], []
    for name in args.posteriors:
        found[name], price = measure(*conditional.load(name, args.posteriordb))
        label, curves = {"posterior": name}, found[name].items()
        needs.append(
            label | {m: min(gradients_to(GOAL, c) for c in each) for m, each in curves}
        )
        ends.append(label | {m: min(c[-1][1] for c in each) for m, each in curves})
        prices.append(label | price | {"ratio": np.divide(*price.values())})
        print(needs[-1], ends[-1], prices[-1], file=sys.stderr)
    kernel_peers.draw(found, args.picture, GOAL, "worst error, as a share of its limit")
    print_table("Gradients until the error stays within its limit", needs)
    print_table("The last error, as a share of its limit", ends)
    medians = {k: np.median([row[k] for row in prices]) for k in [*prices[0]][1:]}
    prices.append({"posterior": "median"} | medians)
    print_table("NUTS's gradients for an effective draw, after its warm-up", prices)


if __name__ == "__main__":
    main()
