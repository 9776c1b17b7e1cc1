"""Run by test_devices.py: fit with and without a mesh, and print the largest gap."""

import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address
    )


def main():
    import numpy as np
    from helpers import sample
    from models import EFFECTS, ERRORS, schools

    from blackjax_asvgd._engine import executor

    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    one, many = (
        sample(0, schools, (EFFECTS, ERRORS), num_particles=128, mesh=m).posterior
        for m in (None, mesh)
    )
    programs = [future.result().as_text() for future, _ in executor._cache.values()]
    # A device holds its own rows of the kernel matrix, and not the whole.
    rows = 128 // mesh.size
    assert any(f"f64[{rows},128]" in p and "f64[128,128]" not in p for p in programs)
    print(mesh.size, np.abs(one.theta.values - many.theta.values).max())


main()
