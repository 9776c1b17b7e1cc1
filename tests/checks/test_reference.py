"""A cloud's sd may be off by its own noise, and only heavy tails make that large."""

import numpy as np

from blackjax_asvgd._checks import Columns, Reference

PLAIN = Columns(["x"], [])


def drifts(draw):
    """Of 40 right clouds, and of the same clouds with one runaway particle."""
    rng = np.random.default_rng(0)
    reference = Reference.of([draw(rng, (64, 400, 2))], PLAIN)
    clouds = draw(rng, (40, 2048, 2))
    right = [reference.drift([cloud[None]], PLAIN)[0] for cloud in clouds]
    clouds[:, 0] = 300 * reference.sd
    return np.array(right), np.array(
        [reference.drift([cloud[None]], PLAIN)[0] for cloud in clouds]
    )


def test_right_draws_with_heavy_tails_do_not_drift():
    right, runaway = drifts(lambda r, n: r.normal(size=n) * r.lognormal(0, 1.2, n))
    assert np.mean(right > 1) < 0.05 and runaway.min() > 1


def test_a_normal_sd_is_still_held_to_about_a_tenth():
    rng = np.random.default_rng(0)
    reference = Reference.of([rng.normal(size=(64, 400, 2))], PLAIN)
    cloud = rng.normal(size=(2048, 2))
    assert (
        reference.drift([cloud[None]], PLAIN)[0]
        < 1
        < reference.drift([(1.15 * cloud)[None]], PLAIN)[0]
    )


def test_a_logit_may_be_further_off_than_the_value_that_people_read():
    rng, columns = np.random.default_rng(0), Columns(["p"], ["p"])
    reference = Reference.of([rng.normal(size=(64, 400, 3))], columns)
    cloud = rng.normal(size=(20_000, 3))
    logit, _, value = reference.drift([(cloud + 0.17)[None]], columns)
    assert logit < 1 < value and reference.drift([(cloud + 0.3)[None]], columns)[0] > 1


def test_constant_entries_do_not_drift_in_float32():
    rng, constants = np.random.default_rng(0), np.linspace(0.1, 3, 30, dtype=np.float32)
    columns = Columns(["x"], ["data"] * 30)
    history, cloud = (
        [rng.normal(size=(*shape, 2)), np.tile(constants, (*shape, 1))]
        for shape in ((64, 70), (4, 512))
    )
    assert Reference.of(history, columns).drift(cloud, columns).max() < 1
