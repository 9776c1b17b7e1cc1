"""The paper's experiments, with 200 particles."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from paper_targets import COVARIANCE, EXPERIMENTS, Truth, quartic, runner

from blackjax_asvgd import damping, plots

pytestmark = pytest.mark.usefixtures("float64", "careful_compiling")


def last_cloud(experiment, method="ASVGD"):
    return runner(experiment, method)(
        0, experiment.start(0, 200), experiment.step_size
    )[-1]


@pytest.mark.parametrize("name", ["quartic", "anisotropic", "bananas from (7, 0)"])
def test_asvgd_reaches_the_target_and_svgd_does_not(name):
    experiment = EXPERIMENTS[name]
    if name == "anisotropic":
        experiment = experiment._replace(damping=damping.restart(speed=False))
    truth, cloud = Truth(experiment.logdensity), last_cloud(experiment)
    assert truth.energy_distance(cloud) < 0.05
    assert truth.energy_distance(last_cloud(experiment, "SVGD")) > 0.05
    if name.startswith("bananas"):
        assert 0.4 <= np.mean(cloud[:, 0] < 0) <= 0.6


@pytest.mark.parametrize("name", ["Gaussian, A = I", "Gaussian, A = 4 inv(Q)"])
def test_the_bilinear_kernel_finds_the_mean_and_the_covariance(name):
    cloud = last_cloud(EXPERIMENTS[name])
    np.testing.assert_allclose(cloud.mean(axis=0), 0, atol=1e-3)
    np.testing.assert_allclose(np.cov(cloud.T, bias=True), COVARIANCE, atol=1e-3)


def test_paths_are_drawn_as_in_the_paper():
    start = EXPERIMENTS["quartic"].start(0, 20)
    ax = plt.subplots()[1]
    assert plots.plot_paths(np.stack([start, start / 5]), quartic, ax=ax) is ax
    _, starts, ends, levels = ax.collections
    np.testing.assert_array_equal(starts.get_offsets(), start)
    assert starts.get_facecolor()[0, :3].argmax() == 2
    assert ends.get_facecolor()[0, :3].argmax() == 0
    assert len(ends.get_paths()[0].vertices) == 5
    for level, path in zip(levels.levels, levels.get_paths(), strict=True):
        np.testing.assert_allclose(
            -np.sum(path.vertices**4, axis=1) / 4, level, atol=0.02
        )
    plt.close("all")
