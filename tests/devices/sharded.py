"""Run by test_meshes.py: fit with and without a mesh, and print the largest gap."""

import sys
import warnings

import jax
import numpy as np


def main(num_devices, port=None, process=None):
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

    mesh = jax.make_mesh((jax.device_count(),), ("devices",))

    def gap(**options):
        one, many = (
            sample(0, schools, (EFFECTS, ERRORS), num_particles=128, mesh=m, **options)
            for m in (None, mesh)
        )
        return np.abs(one.posterior.theta.values - many.posterior.theta.values).max()

    by_default = gap()
    with warnings.catch_warnings(action="ignore"):  # about so short a run
        without_refresh = gap(refresh=False, num_steps=6)
    programs = [future.result().as_text() for future in compiler._cache.values()]
    # A device holds its own particles, in the step that has the whitening's SVD.
    assert any(f"f64[{128 // mesh.size},10]" in p and "gesdd" in p for p in programs)
    print(mesh.size, max(by_default, without_refresh))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
