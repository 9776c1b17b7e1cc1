"""Run by test_contexts.py: print one posterior mean for each way to place things."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def model(y, key=None):
    shift = 0 if key is None else 1e-3 * jax.random.normal(key)
    mean = numpyro.sample("mean", dist.Normal(shift))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mean), obs=y)


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    # Only now: importing BlackJAX starts JAX's back end.
    from helpers import sample

    from blackjax_asvgd import add_posterior_predictive

    def fit(label, *args, **options):
        idata = sample(0, model, args, num_particles=64, **options)
        idata = add_posterior_predictive(0, idata, model, args)
        print(label, float(idata.posterior["mean"].mean()))

    y, second = np.array([1.0, 2.0, 3.0, 1.5]), jax.devices()[1]
    mesh = jax.make_mesh((2,), ("devices",))
    fit("plain", y)
    with jax.default_device(second):
        fit("default device", y)
    fit("data on a second device", jax.device_put(y, second))
    fit("key", y, jax.random.key(3), mesh=mesh)
    with jax.set_mesh(mesh):
        fit("set_mesh", jnp.asarray(y) + 0, mesh=mesh)
        fit("set_mesh, a key", y, jax.random.key(3))
        fit("sharded data", jax.device_put(y, jax.P("devices")), mesh=mesh)
        on_mesh = jnp.asarray(y) + 0
        idata = sample(0, lambda: model(on_mesh), num_particles=64, mesh=mesh)
        print("a closure", float(idata.posterior["mean"].mean()))


if __name__ == "__main__":
    main()
