"""The diagnostics, on histories whose faults are known."""

import numpy as np
import pytest

from blackjax_asvgd._checks import (
    Columns,
    check_edges,
    check_mixing,
    check_necks,
    diagnose,
    min_ess,
    turned_back,
)

COLUMNS = Columns(["a", "b"], [])


def history(memory=0.0):
    """32 walkers x 200 moves x 3 features. Only the second has a memory."""
    values = np.random.default_rng(0).normal(size=(32, 200, 3))
    for move in range(1, 200):
        values[:, move, 1] *= np.sqrt(1 - memory**2)
        values[:, move, 1] += memory * values[:, move - 1, 1]
    return values


def findings(values, has_moved=None):
    has_moved = np.ones(values.shape[:2], bool) if has_moved is None else has_moved
    mixing = diagnose([values], has_moved)
    return " ".join(
        [*check_mixing(COLUMNS, mixing, min_ess(32), 1), *check_edges(COLUMNS, mixing)]
    )


def test_the_effective_sample_size_is_that_of_the_autoregression():
    mixing = diagnose([history(0.6)], np.ones((32, 200), bool))
    assert mixing.ess_bulk[1] == pytest.approx(6400 * 0.4 / 1.6, rel=0.2)
    assert findings(history(0.6)) == ""


def test_slow_mixing_names_the_site():
    assert "did not settle in 'b' " in findings(history(0.98))


def test_walkers_that_mix_apart_are_split():
    values = history()
    values[:8, :, 0] += 10
    assert "disagree about 'a'." in findings(values)


def test_an_edge_where_moves_fail_is_a_neck_that_was_not_entered():
    values = history()
    text = findings(values, has_moved=values[..., 1] > -1.9)
    assert "rejected at the edge of 'b'," in text


@pytest.mark.parametrize(
    ("is_gathered", "rate", "warns"),
    [(True, 0.2, True), (True, 0.005, False), (False, 0.2, False)],
)
def test_few_divergences_count_if_they_gather_and_the_walkers_are_slow(
    is_gathered, rate, warns
):
    values = history()[..., :2]
    has_diverged = np.random.default_rng(1).random(values.shape[:2]) < 0.1
    has_diverged &= (values[..., 1] < -1.5) | (not is_gathered)
    text = " ".join(check_necks(COLUMNS, turned_back(values, has_diverged, rate)))
    assert ("one end of the range of 'b'." in text) if warns else text == ""
