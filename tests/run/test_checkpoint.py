"""Interrupted runs lose nothing."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import arviz as az
import helpers
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import xarray as xr
from helpers import (
    SCRIPT_ENV,
    assert_moments,
    conjugate_regression,
    draws,
    interrupt_at,
    sample,
    sample_logdensity,
    with_warning,
)
from models import EFFECTS, ERRORS, X, Y, line, schools, schools_tau
from numpyro.infer.reparam import CircularReparam

from blackjax_asvgd._api import options as option_reader
from blackjax_asvgd._recipe import methods, widths
from blackjax_asvgd._recipe.alone.transport import Transport
from blackjax_asvgd._recipe.judge import Judge
from blackjax_asvgd._recipe.modes import each_mode
from blackjax_asvgd._recipe.modes.weigh import Weigh
from blackjax_asvgd._recipe.polish.stage import Polish
from blackjax_asvgd._recipe.search.start import Start
from blackjax_asvgd._recipe.walkers.sampling import Sample

DATA = EFFECTS, ERRORS
WARM_UP = each_mode, "warm_up"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.npz"
    return sample(0, schools, DATA, checkpoint=path, record_every=3), path


def assert_same(first, second):
    for group in ("posterior", "sample_stats", "trace", "paths"):
        xr.testing.assert_equal(first[group], second[group])
    for name in ("verdict", "gradient_evaluations"):
        assert first.posterior.attrs[name] == second.posterior.attrs[name]


@pytest.mark.parametrize(("stage", "number"), [(WARM_UP, 2), (Sample, 2), (Polish, 1)])
def test_ctrl_c_returns_the_particles_and_can_be_resumed(
    finished, stage, number, tmp_path, monkeypatch
):
    options = {"checkpoint": tmp_path / "run.npz", "record_every": 3}
    with monkeypatch.context() as patch:
        interrupt_at(patch, stage, number)
        partial, warning = with_warning(sample, 0, schools, DATA, **options)
    assert "interrupted" in warning
    assert partial.posterior.attrs["verdict"] == "unfinished"
    assert draws(partial, "tau").min() > 0
    monkeypatch.setattr(Start, "advance", None)
    assert_same(sample(0, schools, DATA, **options), finished[0])


@pytest.mark.parametrize(
    "options", [{"method": "uld"}, {"refresh": False, "num_steps": 30}], ids=str
)
def test_momenta_survive_a_checkpoint(options, tmp_path, monkeypatch):
    options = {**options, "record_every": 10}
    unbroken = sample(0, line, (X, Y), **options)
    options["checkpoint"] = tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        interrupt_at(patch, Transport)
        with_warning(sample, 0, line, (X, Y), **options)
    assert_same(sample(0, line, (X, Y), **options), unbroken)


KILLED_WHILE_SAVING = """
import os, signal, sys
from helpers import sample
from models import EFFECTS, ERRORS, schools

fsync, saves = os.fsync, []
def die_in_the_third_save(descriptor):
    saves.append(descriptor)
    if len(saves) == 3:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    fsync(descriptor)
os.fsync = die_in_the_third_save
sample(0, schools, (EFFECTS, ERRORS), checkpoint=sys.argv[1], record_every=3)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_result(finished, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    child = subprocess.run(
        [sys.executable, "-c", KILLED_WHILE_SAVING, path],
        env=SCRIPT_ENV,
        timeout=300,
    )
    assert child.returncode == -signal.SIGKILL
    monkeypatch.setattr(Start, "advance", None)
    assert_same(sample(0, schools, DATA, checkpoint=path, record_every=3), finished[0])
    assert list(tmp_path.iterdir()) == [path]


def from_the_future(path):
    np.savez(path, header=json.dumps({"format_version": 99}))


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("my notes"), "not a checkpoint"),
        (lambda path: np.savez(path, mine=np.ones(3)), "not a checkpoint"),
        (flip_a_byte, "damaged"),
        (from_the_future, "format version 99"),
    ],
)
def test_a_bad_file_is_refused_and_untouched(finished, tmp_path, damage, message):
    path = tmp_path / "run.npz"
    shutil.copy(finished[1], path)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"{message}.*untouched"):
        sample(0, schools, DATA, checkpoint=path, record_every=3)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ((0, line, (X, Y)), "another model.*sites"),
        ((0, schools, (EFFECTS + np.eye(8)[0], ERRORS)), "other data"),
        ((1, schools, DATA), "rng_key"),
    ],
)
def test_another_runs_file_is_refused_and_untouched(finished, args, message):
    before = finished[1].read_bytes()
    with pytest.raises(ValueError, match=message):
        sample(*args, checkpoint=finished[1], record_every=3)
    assert finished[1].read_bytes() == before


def test_a_file_from_other_start_values_is_refused(finished, tmp_path):
    options = {"checkpoint": tmp_path / "run.npz"}
    first = sample(0, line, (X, Y), initial_values={"beta": 1.0}, **options)
    for other in ({"beta": 2.0}, None):
        with pytest.raises(ValueError, match="other start values"):
            sample(0, line, (X, Y), initial_values=other, **options)
    again = sample(0, line, (X, Y), initial_values={"beta": 1.0}, **options)
    np.testing.assert_array_equal(again.posterior.beta, first.posterior.beta)


def test_a_finished_run_is_read_and_not_run_again(finished, monkeypatch):
    before = finished[1].read_bytes()
    monkeypatch.setattr(Start, "advance", None)
    again = sample(0, schools, DATA, checkpoint=finished[1], record_every=3)
    assert_same(again, finished[0])
    assert finished[1].read_bytes() == before


def test_another_recipes_run_goes_on_from_its_particles(tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as patch:
        patch.setattr(methods, "REVISION", 0)
        patch.setattr(option_reader, "_MANY_PARTICLES", 200)
        interrupt_at(patch, Polish, 1)
        partial, _ = with_warning(sample, 0, line, (X, Y), **options)
    idata = sample(0, line, (X, Y), **options)
    assert idata.posterior.sizes["draw"] == 200
    assert_moments(draws(idata, "beta"), *conjugate_regression(X, Y), 0.03)
    spent = (r.posterior.attrs["gradient_evaluations"] for r in (partial, idata))
    assert next(spent) < next(spent)


def stored_run(name, folder, **options):
    """The files are from this call, by the release that wrote version 1."""
    path = shutil.copy(helpers.DATA / name, folder)
    return sample_logdensity(
        7,
        lambda x: -((x - 2) @ (x - 2)) / 2,
        np.zeros(2),
        num_chains=2,
        checkpoint=path,
        **options,
    )


def test_an_unfinished_version_1_goes_on_from_its_particles(tmp_path):
    with np.load(helpers.DATA / "checkpoint_v1.npz") as stored:
        force, first_cloud = stored["trace/force_norm"], stored["paths/0"]
    idata = stored_run("checkpoint_v1.npz", tmp_path, num_particles=32, record_every=10)
    np.testing.assert_array_equal(idata.trace.force_norm[:, : force.shape[1]], force)
    np.testing.assert_allclose(idata.paths.x[:, 0], first_cloud, rtol=1e-6)
    np.testing.assert_allclose(draws(idata, "x").mean(axis=0), 2, atol=0.1)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_finished_version_1_returns_its_result(tmp_path, monkeypatch):
    monkeypatch.setattr(option_reader, "_MANY_PARTICLES", 200)
    name = "checkpoint_v1_finished.npz"
    idata = stored_run(name, tmp_path)
    released = az.from_netcdf(str(helpers.DATA / "result_v1.nc"))
    for group in ("posterior", "sample_stats", "trace"):
        xr.testing.assert_equal(idata[group], released[group])
    for key in released.posterior.attrs.keys() - {
        "created_at",
        "inference_library_version",
    }:
        assert idata.posterior.attrs[key] == released.posterior.attrs[key]
    assert (tmp_path / name).read_bytes() == (helpers.DATA / name).read_bytes()


def test_an_unfinished_version_3_with_a_centring_goes_on_from_its_particles(tmp_path):
    def model():
        tau = numpyro.sample("tau", numpyro.distributions.LogNormal())
        numpyro.sample("x", numpyro.distributions.Laplace(1, tau).expand([3]))

    path = shutil.copy(helpers.DATA / "checkpoint_v3_centring.npz", tmp_path)
    with np.load(path) as stored:
        spent = json.loads(stored["header"].item())["run"]["num_gradients"]
    idata = sample(7, model, num_particles=128, num_chains=2, checkpoint=path)
    assert idata.posterior.attrs["gradient_evaluations"] > spent
    assert_moments(np.log(draws(idata, "tau")), 0, 1)


def test_the_angles_of_version_1_are_migrated(tmp_path):
    @numpyro.handlers.reparam(config={"angle": CircularReparam()})
    def model():
        numpyro.sample("angle", numpyro.distributions.VonMises(1.0, 20.0))

    path = shutil.copy(helpers.DATA / "checkpoint_v1_angle.npz", tmp_path)
    options = {"num_particles": 32, "num_chains": 2, "checkpoint": path}
    idata, _ = with_warning(sample, 7, model, **options)
    with np.load(path) as stored:
        angles = (stored["cloud/position"][..., 0] + np.pi) % (2 * np.pi) - np.pi
    np.testing.assert_allclose(idata.posterior.angle, angles, atol=1e-5)


@pytest.mark.parametrize("edge", [0.0, -2.5])
def test_a_change_to_a_part_of_the_density_is_noticed(tmp_path, edge):
    def fit(weight):
        def logdensity(x):
            return -(x**2) / 2 - weight * jnp.minimum(x - edge, 0) ** 2

        return sample_logdensity(0, logdensity, 0.0, checkpoint=tmp_path / "run.npz")

    fit(0.0)
    with pytest.raises(ValueError, match="the log density differs"):
        fit(50.0)


def test_another_batch_size_is_another_call(tmp_path, monkeypatch):
    def model(size):
        mean = numpyro.sample("mean", numpyro.distributions.Normal())
        with numpyro.plate("row", len(Y), subsample_size=size):
            y = numpyro.subsample(Y, 0)
            numpyro.sample("y", numpyro.distributions.Normal(mean), obs=y)

    interrupt_at(monkeypatch, Transport)
    with_warning(sample, 0, model, (10,), checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="subsample_size"):
        sample(0, model, (20,), checkpoint=tmp_path / "run.npz")


def test_a_full_disk_costs_neither_the_run_nor_the_last_file(
    finished, tmp_path, monkeypatch
):
    path, fsync, saves = tmp_path / "run.npz", os.fsync, []

    def full_after_one_save(descriptor):
        saves.append(fsync(descriptor))
        if len(saves) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_one_save)
        with pytest.warns(UserWarning, match="could not be saved.*No space") as caught:
            idata = sample(0, schools, DATA, checkpoint=path, record_every=3)
    assert len(caught) == 1 and list(tmp_path.iterdir()) == [path]
    assert_same(idata, finished[0])
    monkeypatch.setattr(Start, "advance", None)
    assert_same(sample(0, schools, DATA, checkpoint=path, record_every=3), idata)


@pytest.mark.parametrize("stage", [WARM_UP, Sample])
def test_a_run_with_other_walkers_goes_on_from_its_particles(
    stage, tmp_path, monkeypatch
):
    """Their number follows the devices."""
    options = {"checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as patch:
        patch.setattr(widths, "_WIDE_WALKERS", 32)
        interrupt_at(patch, stage, 1)
        with_warning(sample, 0, line, (X, Y), **options)
    idata = sample(0, line, (X, Y), **options)
    assert_moments(draws(idata, "beta"), *conjugate_regression(X, Y), 0.03)


def test_two_runs_at_once_do_not_overwrite_each_others_file(tmp_path, monkeypatch):
    path, advance, kept = tmp_path / "run.npz", Start.advance, []

    def with_another_run_meanwhile(*args):
        monkeypatch.undo()
        sample(1, line, (X, Y), checkpoint=path)
        kept.append(path.read_bytes())
        return advance(*args)

    monkeypatch.setattr(Start, "advance", with_another_run_meanwhile)
    with pytest.warns(UserWarning, match="written by another run") as caught:
        idata = sample(0, line, (X, Y), checkpoint=path)
    assert len(caught) == 1 and [p.read_bytes() for p in tmp_path.iterdir()] == kept
    assert idata.posterior.attrs["verdict"] == "ok"


@pytest.mark.parametrize("stage", [Weigh, Polish, Judge])
def test_a_failure_after_the_sampling_costs_neither_the_draws_nor_the_file(
    finished, stage, tmp_path, monkeypatch
):
    options = {"checkpoint": tmp_path / "run.npz", "record_every": 3}
    with monkeypatch.context() as patch:
        patch.setattr(stage, "advance", lambda *_: 1 / 0)
        idata, warning = with_warning(sample, 0, schools, DATA, **options)
    assert "ZeroDivisionError" in warning and "unchecked" in warning
    assert_moments(draws(idata, "tau"), *schools_tau(*DATA), 0.15)
    assert_same(sample(0, schools, DATA, **options), finished[0])


def stored_normal(name, folder, weight=0.0):
    """The files are from this call, by the releases that wrote versions 2 and 3."""
    path = shutil.copy(helpers.DATA / name, folder)

    def logdensity(x):
        return -(x**2) / 2 - weight * jnp.minimum(x + 1, 0) ** 2

    return sample_logdensity(7, logdensity, 0.0, num_particles=128, checkpoint=path)


def test_a_finished_version_2_is_returned_but_not_trusted_on_another_model(tmp_path):
    name = "checkpoint_v2_finished.npz"
    with np.load(helpers.DATA / name) as stored:
        position = stored["cloud/position"][..., 0]
    same = stored_normal(name, tmp_path)
    other, warning = with_warning(stored_normal, name, tmp_path, 50.0)
    for idata in (same, other):
        np.testing.assert_allclose(idata.posterior.x, position, rtol=1e-6)
    assert same.posterior.attrs["verdict"] == "ok" and "drifts" in warning
    assert (tmp_path / name).read_bytes() == (helpers.DATA / name).read_bytes()


def test_an_unfinished_version_2_goes_on(tmp_path):
    assert_moments(draws(stored_normal("checkpoint_v2.npz", tmp_path), "x"), 0, 1, 0.03)


def test_a_finished_version_3_is_returned(tmp_path):
    name = "checkpoint_v3_finished.npz"
    with np.load(helpers.DATA / name) as stored:
        position = stored["cloud/position"][..., 0]
    idata = stored_normal(name, tmp_path)
    np.testing.assert_allclose(idata.posterior.x, position, rtol=1e-6)
