"""Do the map's NumPy gradients pay? ``sample`` on the host, and on two CPU devices.

On a mesh the map is JAX's, and is compiled with the model. Each run has its process.
"""

import argparse
import json
import time

import jax
import posteriors
from tables import in_fresh_process, print_table

from blackjax_asvgd import sample

PLACES = {"NumPy": 1, "JAX": 2}  # and their devices


def measure(name, folder):
    model, data = posteriors.load_model(name, folder)
    count, began = jax.device_count(), time.perf_counter()
    mesh = jax.make_mesh((count,), ("devices",)) if count > 1 else None
    sample(0, model, (data,), mesh=mesh, progress_bar=False, log_likelihood=False)
    return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.child:
        return print(json.dumps(measure(args.child, args.posteriordb)))
    rows = []
    for name in ("schools_centred", "seeds", "radon_slopes", "lsat"):
        command = __file__, args.posteriordb, "--child", name
        seconds = {
            place: in_fresh_process(*command, JAX_NUM_CPU_DEVICES=str(count))
            for place, count in PLACES.items()
        }
        rows.append({"posterior": name, **seconds})
    print_table("Seconds, with compiling", rows)


if __name__ == "__main__":
    main()
