import os

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
# PyMC's own functions run in Python, which is quicker here than compiling them.
os.environ["PYTENSOR_FLAGS"] = "mode=FAST_COMPILE,cxx="
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=10,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def hasty_compiling(request):
    """These tests compile many small programs, and hardly run them."""
    folders = {"algorithm", "structure", "adaptive", "numpyro", "pymc"}
    is_small = request.path.parent.name in folders and "tests" in request.path.parts
    jax.config.update("jax_disable_most_optimizations", is_small)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def careful_compiling():
    """For those among them that spend their time in the compiled code."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def without_structure(monkeypatch):
    """As for a model whose scales are not recognised."""
    name = "blackjax_asvgd._recipe.search.structure.fit_conditional"
    monkeypatch.setattr(name, lambda *_: None)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
