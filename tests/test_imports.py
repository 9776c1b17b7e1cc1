"""Importing the package is light, and its requirements are what it imports."""

import re
import subprocess
import sys
import tomllib

import jax.extend
import numpyro
import pytest
from helpers import DATA, ROOT, SCRIPT_ENV
from test_layout import MODULES, imports

import blackjax_asvgd

pytestmark = pytest.mark.slow


def run(script):
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=SCRIPT_ENV, text=True, timeout=120)


def test_libraries_load_on_first_use_and_the_devices_stay_open():
    printed = run("""
import sys
def loaded():
    large = "arviz", "blackjax", "matplotlib.pyplot", "numpyro", "pandas", "pymc"
    print(*[name for name in large if name in sys.modules])

import blackjax_asvgd
loaded()
from blackjax_asvgd import *
loaded()
import jax, numpy, numpyro
numpyro.set_host_device_count(3)
print(jax.device_count())

@jax.jit  # BlackJAX is first imported under a trace
def first_step(particles):
    algorithm = asvgd(lambda x: -x @ x / 2)
    return algorithm.step(None, algorithm.init(particles))[0].momenta
with jax.checking_leaks():
    print(bool(first_step(numpy.eye(3)).any()))
loaded()
""")
    assert printed.splitlines() == [
        *("", "numpyro pandas", "3", "True", "blackjax numpyro pandas")
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
def test_a_forked_worker_samples():
    printed = run("""
import multiprocessing
from blackjax_asvgd import sample_logdensity

def mean(key):
    idata = sample_logdensity(key, lambda x: -(x - 3) ** 2, 0.0, progress_bar=False)
    return float(idata.posterior["x"].mean())

with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(mean, (0,)).get(timeout=100))
""")
    assert float(printed) == pytest.approx(3, abs=0.02)


def test_an_old_pickle_loads_before_the_package_is_imported():
    path = str(DATA / "state_v1.pickle")
    script = (
        f"import pickle; print(type(pickle.load(open({path!r}, 'rb'))[2]).__name__)"
    )
    assert run(script).strip() == "Whitening"


def test_every_public_name_is_listed_and_others_are_missing():
    assert set(dir(blackjax_asvgd)) >= set(blackjax_asvgd.__all__)
    assert not hasattr(blackjax_asvgd, "Report")


def test_the_requirements_are_what_it_imports_and_what_arviz_needs_to_save():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    required = {re.match(r"\w+", line)[0] for line in project["dependencies"]}
    imported = {name[0] for path in MODULES for name in imports(path)}
    imported -= {*sys.stdlib_module_names, "blackjax_asvgd"}
    extras = project["optional-dependencies"]
    optional = {
        re.match(r"\w+", line)[0] for line in extras["discrete"] + extras["pymc"]
    }
    assert required == (imported - optional) | {"h5netcdf", "h5py"}


def test_a_missing_internal_names_the_version_but_a_models_typo_stays(monkeypatch):
    def typo():
        numpyro.sampel("x", numpyro.distributions.Normal())

    with pytest.raises(AttributeError, match="sampel"):
        blackjax_asvgd.sample(0, typo)
    monkeypatch.delattr(jax.extend.core, "jaxprs_in_params")
    with pytest.raises(RuntimeError, match=r'jax \d.*jaxprs_in_params.*install "jax>'):
        blackjax_asvgd.sample_logdensity(0, lambda x: -(x**2), 0.0)
