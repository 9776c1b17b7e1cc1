"""What a run takes from the process and the machine, and what it leaves behind."""

import threading
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import proclimits
import pytest
from helpers import sample, sample_logdensity
from models import EFFECTS, ERRORS, X, Y, line, schools
from threadpoolctl import threadpool_info

from blackjax_asvgd import adaptation, adaptive_asvgd, from_model
from blackjax_asvgd._basics import usable_cores
from blackjax_asvgd._devices import executor, single_threaded_blas
from blackjax_asvgd._recipe import recipe

KEY = jax.random.key(0)


def blas_threads():
    return [i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"]


def test_blas_is_restored_when_the_first_call_to_begin_is_the_first_to_end():
    before, steps = blas_threads(), threading.Barrier(2, timeout=60)

    def first():
        with single_threaded_blas():
            steps.wait(), steps.wait()
        steps.wait()

    def second():
        steps.wait()
        with single_threaded_blas():
            steps.wait(), steps.wait()
            return blas_threads()

    with ThreadPoolExecutor(2) as pool:
        _, meanwhile = pool.map(lambda fn: fn(), [first, second])
        assert set(meanwhile) == {1} and blas_threads() == before


def test_the_limits_of_a_container_or_a_job_count(monkeypatch):
    budget = types.SimpleNamespace(limit=2**30)
    monkeypatch.setattr(proclimits, "get_memory_budget", lambda: budget)
    monkeypatch.setattr(proclimits, "get_cpu_limit", lambda: 0.5)
    assert usable_cores() == 1
    with pytest.raises(ValueError, match="this machine has 1 GiB"):
        sample_logdensity(0, jnp.sum, np.zeros(50_000))
    with pytest.raises(ValueError, match=r"has 1 GiB. Lower `num_particles`"):
        adaptive_asvgd(jnp.sum, 10**5).init(np.zeros(1000), KEY)


def test_sizes_past_their_limits_are_refused():
    with pytest.raises(ValueError, match=r"`num_particles`.*at most 1,000,000"):
        adaptive_asvgd(jnp.sum, 10**8)
    with pytest.raises(ValueError, match=r"`min_ess`.*at most 1,000,000"):
        sample(0, line, (X, Y), min_ess=1e8)
    with pytest.raises(ValueError, match=r"`search_effort`.*at most 1,000\."):
        sample(0, line, (X, Y), search_effort=1e9)


def rounded_products(lowered):
    products = [row for row in lowered.as_text().splitlines() if "dot_general" in row]
    assert products
    return [row for row in products if "HIGHEST" not in row]


def test_the_kernels_products_ask_for_full_precision():
    target = from_model(line, (X, Y))
    algorithm = adaptive_asvgd(target.logdensity_fn)
    init = jax.jit(algorithm.init).lower(target.initial_position, KEY)
    assert not rounded_products(init)
    assert not rounded_products(jax.jit(algorithm.step).lower(KEY, init.out_info))
    cloud = np.random.default_rng(0).normal(size=(9, 2))
    whitening = adaptation.estimate_whitening(cloud, -cloud)
    assert not rounded_products(jax.jit(whitening.to_white).lower(cloud))


def test_a_precision_that_the_user_chose_stays_for_their_own_products():
    algorithm = adaptive_asvgd(lambda x: -jnp.sum((np.ones((7, 2)) @ x) ** 2))
    with jax.default_matmul_precision("bfloat16"):
        rounded = rounded_products(jax.jit(algorithm.init).lower(np.ones(2), KEY))
    assert rounded and all("7x" in row or "x7" in row for row in rounded)


def test_whole_moves_on_a_device_ask_for_full_precision(monkeypatch):
    choose, compile_soon, found = recipe.choose_widths, executor.compile_soon, []

    def watch(lowered, *args):
        if "dot_general" in lowered.as_text():
            found.append(rounded_products(lowered))
        return compile_soon(lowered, *args)

    monkeypatch.setattr(executor, "compile_soon", watch)
    monkeypatch.setattr(
        recipe, "choose_widths", lambda *a: choose(*a)._replace(is_on_the_host=False)
    )
    sample(0, schools, (EFFECTS, ERRORS), reparameterize=False, num_particles=64)
    assert found and not any(found)
