"""An index out of range is refused, unless the model asks for it or never uses it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import sample, sample_logdensity
from numpyro.contrib.control_flow import cond, scan

from blackjax_asvgd import (
    add_posterior_predictive,
    add_prior_predictive,
    compare,
    from_model,
)

FROM_0 = np.arange(8) % 4
FROM_1, Y = FROM_0 + 1, np.linspace(-1, 1, 8)
REFUSAL = "index 4 on an axis of size 4"


def grouped(pick):
    def model(g, y=None):
        a = numpyro.sample("a", dist.Normal().expand([4]).to_event(1))
        numpyro.sample("y", dist.Normal(pick(a, g)), obs=y)

    return model


PLAIN = grouped(lambda a, g: a[g])


def in_a_scan(a, g):
    return scan(lambda _, i: (None, a[i]), None, jnp.asarray(g))[1]


def in_a_loop(a, g):
    def add(state):
        return state[0] + 1, state[1] + a[jnp.asarray(g)[state[0]]]

    return jax.lax.while_loop(lambda state: state[0] < 8, add, (0, 0.0))[1]


UNCHECKED = {
    "brackets": lambda a, g: a[g],
    "a column": lambda a, g: jnp.stack([a, a])[1, g],
    "one entry": lambda a, g: a[int(g.max())],
    "get": lambda a, g: a.at[g].get(),
    "take": lambda a, g: jnp.take(a, g),
    "jit": jax.jit(lambda a, g: a[g]),
    "vmap": lambda a, g: jax.vmap(lambda i: a[i])(g),
    "scan": in_a_scan,
    "while": in_a_loop,
    "cond": lambda a, g: cond(a[0] > 0, lambda a: a[g], lambda a: 2 * a[g], a),
    "data": lambda a, g: a[jnp.array([0, 1, 1, 0])[g]],
    "update": lambda a, g: jnp.zeros(4).at[g].add(Y + 2) @ a,
    "segments": lambda a, g: jax.ops.segment_sum(Y + 2, g, 4) @ a,
    "after padding": lambda a, g: jnp.where(g < 0, a[g + 9], 0) + a[g],
}


@pytest.mark.parametrize("use", UNCHECKED)
def test_ids_that_count_from_1_are_refused(use):
    model = grouped(UNCHECKED[use])
    from_model(model, (FROM_0, Y))
    with pytest.raises(IndexError, match=REFUSAL):
        from_model(model, (FROM_1, Y))


MEANT = {
    "clip": lambda a, g: a.at[g].get(mode="clip"),
    "clip one": lambda a, g: a.at[jnp.max(g)].get(mode="clip"),
    "wrap": lambda a, g: jnp.take(a, g, mode="wrap"),
    "fill": lambda a, g: jnp.take(a, g, fill_value=0),
    "drop": lambda a, g: jnp.zeros(4).at[g].add(Y, mode="drop") @ a,
    "from the end": lambda a, g: a[-g],
    "padding": lambda a, g: jnp.where(g < 4, a[g], 0),
    "inside JAX": lambda a, g: jnp.repeat(a, np.array([4, 4, 0, 0])),
}


@pytest.mark.parametrize("use", MEANT)
def test_what_the_model_asks_for_is_left_alone(use):
    target, a = from_model(grouped(MEANT[use]), (FROM_1, Y)), jnp.arange(4.0)
    terms = jnp.append(a, Y - MEANT[use](a, FROM_1))
    expected = dist.Normal().log_prob(terms).sum().item()
    assert target.logdensity_fn({"a": a}) == pytest.approx(expected, 1e-5)


def test_an_index_from_the_end_is_named_as_it_was_given():
    with pytest.raises(IndexError, match="index -5 on an axis of size 4"):
        from_model(PLAIN, (-FROM_1 - 1, Y))


def only_in_a_deterministic(g, y):
    a = numpyro.sample("a", dist.Normal().expand([4]).to_event(1))
    numpyro.deterministic("picked", a[g])


def more_states_than_effects(_, y):
    a = numpyro.sample("a", dist.Normal().expand([4]).to_event(1))
    state = numpyro.sample("state", dist.Categorical(np.full(5, 0.2)))
    numpyro.sample("y", dist.Normal(a[state]), obs=y[0])


CALLS = {
    "sample": lambda: sample(0, PLAIN, (FROM_1, Y)),
    "series": lambda: sample(0, PLAIN, (pd.Series(FROM_1), Y)),
    "compare": lambda: compare(0, PLAIN, (FROM_1, Y)),
    "density": lambda: sample_logdensity(0, lambda a: -(a[4] ** 2), np.zeros(4)),
    "prior": lambda: add_prior_predictive(0, None, PLAIN, (FROM_1,)),
    "deterministic": lambda: sample(0, only_in_a_deterministic, (FROM_1, Y)),
    "discrete": lambda: sample(0, more_states_than_effects, (FROM_1, Y)),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_call_refuses_it(call):
    with pytest.raises(ValueError, match=REFUSAL):
        CALLS[call]()


def test_an_unseen_group_gets_no_other_groups_prediction():
    cloud = {"a": np.random.default_rng(0).normal(size=(8, 4))}
    idata = from_model(PLAIN, (FROM_0, Y)).to_inference_data(0, cloud, check=False)
    with pytest.raises(IndexError, match=REFUSAL):
        add_posterior_predictive(0, idata, PLAIN, (np.array([0, 4]),), predictions=True)


def test_under_a_transformation_the_error_comes_when_it_runs():
    @jax.jit
    @jax.vmap
    def at_the_start(g):
        target = from_model(PLAIN, (g, Y))
        return target.logdensity_fn(target.initial_position)

    assert np.isfinite(at_the_start(np.stack([FROM_0, FROM_0]))).all()
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=REFUSAL):
        at_the_start(np.stack([FROM_0, FROM_1])).block_until_ready()
