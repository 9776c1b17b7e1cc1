"""Run by test_meshes.py: fit alone and on a mesh, and print the largest gap."""

import sys
import warnings
from unittest import mock

import jax
import numpy as np


def main(folder, num_devices, port=None, process=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", num_devices)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, process, coordinator_bind_address=address
        )

    # Only now: importing BlackJAX starts JAX's back end.
    from helpers import sample
    from models import EFFECTS, ERRORS, schools

    from blackjax_asvgd._devices import compiler
    from blackjax_asvgd._recipe.hmc import mass
    from blackjax_asvgd._recipe.polish import extrapolation
    from blackjax_asvgd._recipe.polish.stage import Polish

    # A mesh may round a gradient's last digit differently, which float32 would enlarge.
    mass._MAX_ROUNDING, extrapolation._WHITE = 0, np.float64

    mesh = jax.make_mesh((jax.device_count(),), ("devices",))

    def fit(mesh, **options):
        data = EFFECTS, ERRORS
        return sample(
            0, schools, data, num_particles=128, mesh=mesh, **options
        ).posterior

    def gap(one, other):
        return np.abs(one.theta.values - other.theta.values).max()

    path, alone = f"{folder}/run.npz", fit(None)
    with warnings.catch_warnings(action="ignore"):  # about runs that are cut short
        with mock.patch.object(Polish, "advance", side_effect=KeyboardInterrupt):
            assert fit(mesh, checkpoint=path).attrs["verdict"] == "unfinished"
        gaps = [gap(*(fit(m, refresh=False, num_steps=6) for m in (None, mesh)))]
    # The first call goes on from the file, and the second reads the finished run.
    gaps += [gap(alone, fit(mesh, checkpoint=path)) for _ in range(2)]
    programs = [future.result().as_text() for future in compiler._cache.values()]
    # A device holds its own walkers, in moves that loop over the map's splines.
    marks = f"f64[{64 // mesh.size},10]", "f64[4,12,", " while("
    assert any(all(mark in p for mark in marks) for p in programs)
    print(mesh.size, max(gaps))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
