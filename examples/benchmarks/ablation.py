"""What each part of the default recipe adds, over the posteriordb posteriors.

Most of these variants are not options of ``sample``, so they are patched in.
"""

from types import SimpleNamespace

import accuracy
import numpy as np
from tables import print_table

from blackjax_asvgd import asvgd, damping, kernels
from blackjax_asvgd._recipe.moves import flow
from blackjax_asvgd._recipe.stages import polish

NO_MOMENTUM = {"damping": damping.constant(0.0)}
# Changes to the arguments of `asvgd.build_kernel`, and options of `sample`.
VARIANTS = {
    "default (no Q term)": ({}, {}),
    "with the Q term": ({"convection": True}, {}),
    "no momentum": (NO_MOMENTUM, {}),
    "with the speed restart": ({"damping": damping.restart()}, {}),
    "no bilinear part": ({}, {}),
    "no polish": ({}, {}),
    "no refresh": ({}, {"refresh": False}),
    "no refresh, no momentum": (NO_MOMENTUM, {"refresh": False}),
}


def patched(variant):
    changes, options = VARIANTS[variant]
    flow.asvgd = SimpleNamespace(
        build_kernel=lambda **kw: asvgd.build_kernel(**kw | changes)
    )
    if variant == "no bilinear part":
        flow.default_kernel = lambda _, size: kernels.gaussian((size / 2) ** 0.5)
    if variant == "no polish":
        polish._STEPS = 0
    return accuracy.ours(log_likelihood=False, **options)


def main():
    args = accuracy.parse_arguments(__doc__, VARIANTS)
    if args.child:
        return accuracy.run_child(args, patched(args.methods[0]))
    rows = []
    for variant in args.methods:
        found = accuracy.start_child(
            __file__, args, variant, args.posteriors, args.seeds
        )
        runs = [record for records in found for record in records]
        row = {"variant": variant}
        for key in ("mean", "sd", "sequential"):
            values = [run[key] for run in runs]
            row |= {f"median {key}": np.median(values), f"worst {key}": np.max(values)}
        wrong = [
            not (max(r["mean"], r["sd"]) <= 0.1 and r["tail"] <= 0.35) for r in runs
        ]
        warned = [bool(run["warning"]) for run in runs]
        row |= {"missed": sum(wrong), "warned": sum(warned)}
        rows.append(row | {"missed silently": np.sum(np.greater(wrong, warned))})
    print_table(f"Over {len(runs)} runs each", rows)


if __name__ == "__main__":
    main()
