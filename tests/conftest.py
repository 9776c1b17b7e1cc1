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


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
