"""`sample_stats.diverging` shows where the walkers' moves failed."""

import numpy as np
import pytest
from helpers import draws, sample_logdensity, with_warning
from jax.scipy.stats import norm

from blackjax_asvgd._recipe.walkers.visit import Sampled


def test_a_draw_has_the_divergences_of_its_own_walker_since_its_last_draw():
    has_diverged = np.zeros((2, 8), bool)
    has_diverged[0, [0, 7]] = has_diverged[1, 4] = True
    sampled = Sampled(*[None] * 9)._replace(divergences=has_diverged.cumsum(axis=1))
    # The draws are the moves 2 and 6 of each walker.
    assert sampled.diverging(1, 0, 4).tolist() == [True, False, False, True]


def test_a_normal_has_none():
    idata = sample_logdensity(0, lambda x: norm.logpdf(x).sum(), np.zeros(3))
    assert idata.sample_stats["diverging"].dtype == bool
    assert not idata.sample_stats["diverging"].any()


@pytest.mark.slow
def test_they_gather_in_a_funnels_neck_and_a_checkpoint_keeps_them(tmp_path):
    def funnel(p):
        return norm.logpdf(p["t"], 0, 3) + norm.logpdf(p["x"], 0, np.e ** p["t"]).sum()

    options = {"reparameterize": False, "checkpoint": tmp_path / "run.npz"}
    first, again = (
        with_warning(
            sample_logdensity, 0, funnel, {"t": 0.0, "x": np.zeros(2)}, **options
        )[0]
        for _ in range(2)
    )
    diverging, t = first.sample_stats["diverging"].values.ravel(), draws(first, "t")
    assert np.median(t[diverging]) < np.quantile(t, 0.25)
    np.testing.assert_array_equal(
        again.sample_stats["diverging"].values.ravel(), diverging
    )
