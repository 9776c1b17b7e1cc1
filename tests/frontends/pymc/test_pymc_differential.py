"""A PyMC model means to us what it means to PyMC."""

import jax
import numpy as np
import pytest

pm = pytest.importorskip("pymc", reason="needs the extra `pymc`, and Python 3.12")

from small_pymc_models import MODELS  # noqa: E402

from blackjax_asvgd._frontends import open_model  # noqa: E402

pytestmark = pytest.mark.slow

NOT_NORMALISED = {
    "ordered_mixture": ["means"],
    "missing_data_and_a_potential": ["mean"],
    "improper_parts": ["walk", "mixed", "shifted", "parent"],
    "intervals": ["narrowed", "cut"],
    "transforms_with_named_axes": ["narrowed", "halved"],
}


def run(program, *args):
    return jax.jit(program.call)(program.data, *args)


@pytest.mark.parametrize("name", MODELS)
def test_density_variables_and_log_likelihood(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    point = model.initial_point()
    point = {key: rng.normal(size=value.shape) / 2 for key, value in point.items()}
    row = np.concatenate([value.ravel() for value in point.values()])
    with open_model(model, (), None) as reader:
        problem = reader.problem(8, None)
        assert problem.improper == NOT_NORMALISED.get(name, [])
        density, gradient = run(problem.target.density, row)
        found = run(problem.target.outputs, row)
        found |= run(problem.pointwise, row) if problem.pointwise else {}

    shown = [*model.free_RVs, *model.deterministics]
    graphs = [model.logp(), *model.replace_rvs_by_values(shown)]
    graphs += model.logp(model.observed_RVs, sum=False)
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    theirs, *values = model.compile_fn(graphs, inputs=model.value_vars, **options)(
        point
    )
    assert density == pytest.approx(theirs, rel=1e-8) and np.isfinite(gradient).all()
    names = [variable.name for variable in (*shown, *model.observed_RVs)]
    assert found.keys() == set(names)
    for key, value in zip(names, values, strict=True):
        np.testing.assert_allclose(found[key], value, rtol=1e-7, atol=1e-9, strict=True)


def test_a_parameter_out_of_its_range_has_no_density():
    with pm.Model() as model:
        pm.Poisson("y", pm.Normal("rate"), observed=0)
    with open_model(model, (), None) as reader:
        assert run(reader.density, np.array([-1.0]))[0] == -np.inf


def test_the_data_is_read_afresh_and_stays_out_of_the_compiled_code():
    model = MODELS["data_and_dims"]()
    pm.set_data({"seen": np.arange(30.0)}, model)
    with open_model(model, (), None) as reader:
        assert any(np.array_equal(a, np.arange(30.0)) for a in reader.density.data)
