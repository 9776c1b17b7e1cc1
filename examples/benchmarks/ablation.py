"""What each part of the default recipe adds, over the hierarchical posteriors."""

import accuracy
import numpy as np
import posteriors
from tables import print_table

# Options of `sample`.
VARIANTS = {
    "default": {},
    "as written": {"reparameterize": False},
    "no polish": {"num_steps": 1},  # the first step does not move
}


def main():
    args = accuracy.parse_arguments(__doc__, VARIANTS, posteriors.HIERARCHICAL)
    if args.child:
        fit = accuracy.ours(log_likelihood=False, **VARIANTS[args.methods[0]])
        return accuracy.run_child(args, fit)
    rows = []
    for variant in args.methods:
        found = accuracy.start_child(
            __file__, args, variant, args.posteriors, args.seeds
        )
        runs = [record for records in found for record in records]
        row = {"variant": variant}
        for key in ("mean", "sd", "tail", "gradients"):
            values = [run[key] for run in runs]
            row |= {f"median {key}": np.median(values), f"worst {key}": np.max(values)}
        wrong = [
            not (r["mean"] <= 0.1 and r["sd"] <= 0.15 and r["tail"] <= 0.35)
            for r in runs
        ]
        warned = [bool(run["warning"]) for run in runs]
        row |= {"missed": sum(wrong), "warned": sum(warned)}
        rows.append(row | {"missed silently": np.sum(np.greater(wrong, warned))})
    print_table(f"Over {len(runs)} runs each", rows)


if __name__ == "__main__":
    main()
