"""With `relabel=True`, one of each set of mirror images gets the draws."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, sample, sample_logdensity
from jax.scipy.stats import norm

from blackjax_asvgd._recipe.search import images

pytestmark = pytest.mark.slow

BLOCK, RNG = np.repeat(np.arange(3), 3), np.random.default_rng(0)
LOADINGS = RNG.uniform(0.7, 1.2, 9)
ANSWERS = RNG.normal(size=(150, 3))[:, BLOCK] * LOADINGS + RNG.normal(0, 0.5, (150, 9))


def peaks(means, weights, sds=0.4):
    def logdensity(x):
        each = norm.logpdf(x, np.array(means, float), np.array(sds))
        return jax.nn.logsumexp(each, b=np.array(weights))

    return logdensity, 0.0


def factors():
    """Where an sd is tiny, this density's value is all rounding error."""
    loadings = numpyro.sample("loadings", dist.Normal(np.zeros(9)).to_event(1))
    sds = numpyro.sample("sds", dist.HalfNormal(np.ones(9)).to_event(1))
    matrix = loadings[:, None] * np.eye(3)[BLOCK]
    numpyro.sample(
        "y", dist.LowRankMultivariateNormal(np.zeros(9), matrix, sds**2), obs=ANSWERS
    )


def test_without_a_choice_mirror_images_get_a_warning_and_stay_ok():
    with pytest.warns(UserWarning, match="images in 'x'.*`relabel=True`") as caught:
        idata = sample_logdensity(0, *peaks([-4, 4], [0.5, 0.5]))
    assert [w.category for w in caught] == [UserWarning] and caught[
        0
    ].filename == __file__
    assert idata.posterior.attrs["verdict"] == "ok"
    chosen = sample_logdensity(0, *peaks([-4, 4], [0.5, 0.5]), relabel=False)
    np.testing.assert_array_equal(draws(chosen, "x"), draws(idata, "x"))


@pytest.mark.parametrize("is_seen_by_the_search", [True, False])
def test_each_set_keeps_its_weight_and_the_evidence_has_all(
    is_seen_by_the_search, monkeypatch
):
    if not is_seen_by_the_search:
        monkeypatch.setattr(images, "_SAME_HEIGHT", -1)
    target = peaks([-12, -4, 0, 4, 12], [0.1, 0.325, 0.15, 0.325, 0.1])
    idata = sample_logdensity(0, *target, relabel=True, log_evidence=True)
    attrs, x = idata.posterior.attrs, draws(idata, "x")
    np.testing.assert_allclose(attrs["mode_weights"], [0.65, 0.2, 0.15], atol=0.005)
    assert attrs["log_evidence"] == pytest.approx(0, abs=0.01)
    assert len(np.unique(np.round(x / 4))) == 3


@pytest.mark.parametrize("sds", [(0.4, 0.4), (0.7, 0.3)], ids=["heights", "widths"])
def test_modes_in_mirrored_places_that_differ_keep_their_weights(sds):
    idata = sample_logdensity(0, *peaks([-4, 4], [0.7, 0.3], sds), relabel=True)
    np.testing.assert_allclose(
        idata.posterior.attrs["mode_weights"], [0.7, 0.3], atol=0.005
    )


def test_a_mixtures_components_keep_their_labels_and_its_evidence():
    y = RNG.normal(np.repeat([55.0, 80], [40, 60]), 6)

    def mixture():
        which = dist.Categorical(numpyro.sample("shares", dist.Dirichlet(np.ones(2))))
        means = numpyro.sample("means", dist.Normal(70, 20).expand([2]).to_event(1))
        numpyro.sample("y", dist.MixtureSameFamily(which, dist.Normal(means, 6)), obs=y)

    one, both = (
        sample(0, mixture, relabel=r, log_evidence=True) for r in (True, False)
    )
    ordered = np.sort(draws(both, "means"))
    assert_moments(draws(one, "means"), ordered.mean(axis=0), ordered.std(axis=0))
    evidences = [idata.posterior.attrs["log_evidence"] for idata in (one, both)]
    assert np.ptp(evidences) < 0.03 and "mode" not in one.sample_stats


def test_eight_sign_modes_cost_little_more_than_one(float64):
    idata = sample(0, factors, relabel=True, log_likelihood=False)
    np.testing.assert_allclose(
        np.abs(draws(idata, "loadings").mean(0)), LOADINGS, atol=0.2
    )
    assert idata.posterior.attrs["gradient_evaluations"] < 60_000


def test_sign_modes_are_all_found_beside_many_latent_scores(float64):
    def scores():
        loadings = numpyro.sample("loadings", dist.Normal(np.zeros(9)).to_event(1))
        z = numpyro.sample("z", dist.Normal(np.zeros((60, 3))).to_event(2))
        sd = numpyro.sample("sd", dist.HalfNormal(1))
        numpyro.sample("y", dist.Normal(z[:, BLOCK] * loadings, sd), obs=ANSWERS[:60])

    attrs = sample(0, scores, relabel=False, log_likelihood=False).posterior.attrs
    np.testing.assert_allclose(attrs["mode_weights"], [1 / 8] * 8, atol=0.02)


def test_a_method_that_samples_one_mode_is_right_if_the_others_are_its_images():
    idata = sample_logdensity(
        0, *peaks([-4, 4], [0.5, 0.5]), relabel=True, refresh=False
    )
    assert idata.posterior.attrs["verdict"] == "ok"
    assert_moments(draws(idata, "x") * np.sign(draws(idata, "x")[0]), 4, 0.4)
