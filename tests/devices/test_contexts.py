"""Compiled code serves its own computation only, in whatever context it is called."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import (
    ROOT,
    SCRIPT_ENV,
    assert_moments,
    conjugate_regression,
    draws,
    sample,
    sample_logdensity,
)
from models import X, Y, line
from threadpoolctl import threadpool_info, threadpool_limits

from blackjax_asvgd import add_posterior_predictive, add_prior_predictive
from blackjax_asvgd._devices import Batched
from blackjax_asvgd._devices.program import Program


def through_a_callback(data, **options):
    def host(a):
        return np.asarray(a - data, a.dtype)

    @jax.custom_jvp
    def gap(a):
        return jax.pure_callback(host, jax.ShapeDtypeStruct((), a.dtype), a, **options)

    gap.defjvp(lambda primals, tangents: (gap(*primals), *tangents))
    return lambda: numpyro.factor(
        "f", -2 * gap(numpyro.sample("a", dist.Normal())) ** 2
    )


@pytest.mark.parametrize("data", [1.5, -1.5])
def test_two_callbacks_that_print_alike(data):
    idata = sample(0, through_a_callback(data, vmap_method="expand_dims"))
    assert_moments(draws(idata, "a"), 0.8 * data, 0.2**0.5, 0.03)


def test_a_callback_without_a_vmap_method():
    idata = sample(0, through_a_callback(1.5), num_particles=32, num_chains=2)
    assert_moments(draws(idata, "a"), 1.2, 0.2**0.5)


def apply(fn):
    row = np.ones(300, np.float32)
    return Batched(Program(fn, row), row, 2)(np.stack([row, row]))[0]


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jitted"])
def test_one_changed_entry_of_a_large_constant_is_seen(wrap):
    for value in (1, 2):
        constant = np.zeros(300, np.float32)
        constant[150] = value
        assert apply(wrap(lambda x, c=constant: x @ c)) == value


def test_code_is_not_shared_between_settings():
    def noise(_):
        return jax.random.normal(jax.random.key(0))

    def executable():
        row = np.ones((3, 3), np.float32)
        return Batched(Program(lambda x: x @ x, row), row, 2).compiled.wait()

    assert executable() is executable()
    with jax.default_matmul_precision("highest"):
        assert "highest" in executable().as_text()
    for setting in (jax.default_prng_impl("rbg"), jax.threefry_partitionable(False)):
        assert apply(noise) == pytest.approx(noise(0))
        with setting:
            assert apply(noise) == pytest.approx(noise(0))


def test_a_fit_and_a_prediction_under_other_settings():
    with jax.default_prng_impl("rbg"), jax.default_matmul_precision("highest"):
        idata = sample(jax.random.key(0), line, (X, Y), initial_values={"beta": 0.0})
        new = add_posterior_predictive(jax.random.key(1), idata, line, (X[:2],))
    assert_moments(draws(idata, "beta"), *conjugate_regression(X, Y), 0.03)
    noise = new.posterior_predictive.y - new.posterior_predictive["mean"]
    assert_moments(np.concatenate(noise.values), 0, 1)


@pytest.mark.parametrize(("site", "plate"), [("a", "rows"), ("b", "cases")])
def test_a_renamed_site_and_plate(site, plate):
    def model(y):
        mean = numpyro.sample(site, dist.Normal())
        with numpyro.plate(plate, 30, subsample_size=10) as rows:
            numpyro.sample("y", dist.Normal(mean), obs=y[rows])

    idata = add_posterior_predictive(1, sample(0, model, (Y,)), model, (Y,))
    assert_moments(draws(idata, site), Y.sum() / 31, 31**-0.5)
    assert idata.posterior_predictive.y.dims[2:] == (plate,)


def test_devices_and_meshes_of_the_callers_own():
    script = ROOT / "tests" / "devices" / "placements.py"
    printed = subprocess.check_output(
        [sys.executable, script], env=SCRIPT_ENV, timeout=400
    )
    means = [float(row.split()[-1]) for row in printed.splitlines()]
    assert means == pytest.approx([1.5] * 8, abs=0.03)


CALLS = {
    "key": lambda x: sample(x.astype(int), line, (X, Y)),
    "data": lambda x: sample(0, line, (x * X, Y)),
    "closure": lambda x: sample(0, lambda: line(x * X, Y)),
    "start": lambda x: sample(0, line, (X, Y), initial_values={"beta": x}),
    "position": lambda x: sample_logdensity(0, jnp.sum, x),
    "prediction": lambda x: add_prior_predictive(0, None, line, (x * X,)),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_under_a_transformation_the_error_points_elsewhere(transform, call):
    with pytest.raises(TypeError, match=r"Python loop.*the kernel"):
        transform(CALLS[call])(jnp.ones(1))


def test_calls_in_threads_work_and_restore_blas():
    def fit(sign):
        return draws(sample(0, line, (X, sign * Y)), "beta")

    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(fit, [1, -1, 1, -1]))
        assert threadpool_info() == before
    np.testing.assert_array_equal(results[0], results[2])
    assert_moments(results[0], *conjugate_regression(X, Y), 0.03)
    assert_moments(results[1], *conjugate_regression(X, -Y), 0.03)


WITH_A_CACHE_ON_DISK = """
import collections, sys
import jax
from helpers import sample
from models import EFFECTS, ERRORS, schools

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name]))
tau = sample(0, schools, (EFFECTS, ERRORS, True)).posterior.tau
counts = (events[f"/jax/compilation_cache/cache_{kind}"] for kind in ("hits", "misses"))
print(*counts, float(tau.sum()))
"""


@pytest.mark.slow
def test_a_new_process_finds_every_program_on_disk(tmp_path):
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", WITH_A_CACHE_ON_DISK, tmp_path],
            env=SCRIPT_ENV | {"PYTHONHASHSEED": seed},
            text=True,
        ).split()
        for seed in "12"
    )
    assert int(first[1]) >= 3 and second == [first[1], "0", first[2]]
