"""What was written against a release, or stored by one, keeps working."""

import inspect
import json
import pickle
from functools import reduce

import arviz as az
import numpy as np
import pytest
from helpers import DATA, assert_moments, draws

import blackjax_asvgd
from blackjax_asvgd import ASVGDInfo, ASVGDState, adaptation, asvgd, plots
from blackjax_asvgd._api.options import Options

# A keyword-only parameter is marked by "*", and a default that is an object by "...".
SIGNATURES = json.loads((DATA / "signatures_v1.json").read_text("utf-8"))


def describe(parameter):
    marks = {parameter.KEYWORD_ONLY: "*", parameter.VAR_KEYWORD: "**"}
    text, default = marks.get(parameter.kind, "") + parameter.name, parameter.default
    if default is parameter.empty:
        return text
    is_plain = isinstance(default, int | float | str | tuple | None)
    return f"{text}={repr(default).replace(', ', ',') if is_plain else '...'}"


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_name_takes_its_released_arguments(name):
    found = reduce(getattr, name.split("."), blackjax_asvgd)
    if SIGNATURES[name] is None:
        assert issubclass(found, UserWarning)
        return
    old = SIGNATURES[name].split(", ")
    new = [describe(p) for p in inspect.signature(found).parameters.values()]
    positional = [text for text in old if not text.startswith("*")]
    # An argument may have gained a default.
    new = [name if (name := text.partition("=")[0]) in old else text for text in new]
    assert new[: len(positional)] == positional
    assert set(old) <= set(new)
    assert all("=" in text for text in set(new) - set(old))


def test_the_released_options_are_there():
    assert Options.__optional_keys__ >= {
        *("method", "num_particles", "num_chains", "num_steps", "step_size", "refresh"),
        *("friction", "mass", "record_every", "mesh", "checkpoint", "progress_bar"),
        *("dims", "coords"),
    }


def test_a_pickled_state_loads_and_steps_on():
    state, info, whitening = pickle.loads((DATA / "state_v1.pickle").read_bytes())
    assert isinstance(state, ASVGDState) and isinstance(info, ASVGDInfo)
    assert isinstance(whitening, adaptation.Whitening)
    algorithm = asvgd(lambda x: -((x - 2) @ (x - 2)) / 2)
    fresh, _ = algorithm.step(None, algorithm.init(np.arange(8.0).reshape(4, 2)))
    old, new = (algorithm.step(None, start)[0] for start in (state, fresh))
    np.testing.assert_allclose(old.particles, new.particles, atol=1e-6)


def test_a_whitening_that_the_second_release_pickled_loads():
    stored = b"cblackjax_asvgd._recipe.whitening\nWhitening\n."
    assert pickle.loads(stored) is adaptation.Whitening


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_saved_result_opens():
    idata = az.from_netcdf(str(DATA / "result_v1.nc"))
    assert_moments(draws(idata, "x"), 2, 1, 0.03)
    assert len(plots.plot_run(idata)) == 3
