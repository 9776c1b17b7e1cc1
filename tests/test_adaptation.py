"""The recipe's parts, one by one."""

import numpy as np
from helpers import assert_moments
from hypothesis import given
from hypothesis import strategies as st

from blackjax_asvgd import adaptation

SEEDS = st.integers(0, 2**31)


def normal(x):
    return -x @ x / 2


def implied_covariance(whitening):
    root = whitening._replace(shift=0).to_position(np.eye(len(whitening.shift)))
    return root.T @ root


@given(SEEDS, st.integers(1, 6))
def test_whitening_finds_a_gaussians_covariance_from_any_cloud(seed, dimension):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(dimension + 2, dimension)) * 10 ** rng.uniform(
        -1, 1, dimension
    )
    covariance = root.T @ root
    cloud = 5 + rng.uniform(size=(40, dimension))
    gradients = -np.linalg.solve(covariance, cloud.T).T
    whitening = adaptation.estimate_whitening(cloud, gradients)
    ratio = np.linalg.solve(covariance, implied_covariance(whitening))
    np.testing.assert_allclose(np.linalg.eigvals(ratio), 1, atol=1e-6)
    np.testing.assert_allclose(whitening.to_position(whitening.to_white(cloud)), cloud)
    white_gradients = whitening.gradient_to_white(gradients)
    np.testing.assert_allclose(
        whitening.gradient_to_position(white_gradients), gradients
    )


def test_low_rank_whitening_tames_a_few_directions_among_many():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(300, 3)))[0]
    root = np.eye(300) + axes * np.array([9, 7, -0.9]) @ axes.T
    noise = rng.normal(size=(256, 300))
    whitening = adaptation.estimate_whitening(
        noise @ root, -noise @ np.linalg.inv(root)
    )
    sds = np.linalg.svd(whitening._replace(shift=0).to_white(root), compute_uv=False)
    assert whitening.basis.shape == (300, 64)
    assert sds.max() / sds.min() < 5  # it is 100 before


def test_find_start_copes_with_bad_scaling():
    mean, sd = np.array([-6e4, 3.0]), np.array([1e4, 1e-2])
    cloud = adaptation.find_start(
        0, lambda x: normal((x - mean) / sd), np.zeros(2), 4000
    )
    assert_moments(np.asarray(cloud, float), mean, sd)
