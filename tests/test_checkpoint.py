"""Interrupted runs lose nothing."""

import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, draws, sample, sample_logdensity, with_warning
from models import EFFECTS, ERRORS, X, Y, line, schools

from blackjax_asvgd._engine.sampler import Sampler

DATA = EFFECTS, ERRORS


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.npz"
    return sample(0, schools, DATA, checkpoint=path, record_every=3), path


def interrupt_at(monkeypatch, stage):
    advance = Sampler.advance

    def interrupted(self, run):
        if run.stage == stage and run.num_rounds > 0:
            signal.raise_signal(signal.SIGINT)
        return advance(self, run)

    monkeypatch.setattr(Sampler, "advance", interrupted)


def assert_same(first, second):
    for group in ("posterior", "sample_stats", "trace", "paths"):
        xr.testing.assert_equal(first[group], second[group])
    for name in ("verdict", "gradient_evaluations"):
        assert first.posterior.attrs[name] == second.posterior.attrs[name]


@pytest.mark.parametrize("stage", ["transport", "probe", "polish"])
def test_ctrl_c_returns_the_particles_and_can_be_resumed(
    finished, stage, tmp_path, monkeypatch
):
    options = {"checkpoint": tmp_path / "run.npz", "record_every": 3}
    with monkeypatch.context() as patch:
        interrupt_at(patch, stage)
        partial, warning = with_warning(sample, 0, schools, DATA, **options)
    assert "interrupted" in warning
    assert partial.posterior.attrs["verdict"] == "unfinished"
    assert draws(partial, "tau").min() > 0
    monkeypatch.delattr(Sampler, "start")
    assert_same(sample(0, schools, DATA, **options), finished[0])


@pytest.mark.parametrize("options", [{"method": "uld"}, {"refresh": False}], ids=str)
def test_momenta_survive_a_checkpoint(options, tmp_path, monkeypatch):
    options = {**options, "record_every": 10}
    unbroken = sample(0, line, (X, Y), **options)
    options["checkpoint"] = tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        interrupt_at(patch, "transport")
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
        env={**os.environ, "PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"},
        timeout=300,
    )
    assert child.returncode == -signal.SIGKILL
    monkeypatch.delattr(Sampler, "start")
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


def stored_run(path):
    return sample_logdensity(
        7,
        lambda x: -((x - 2) @ (x - 2)) / 2,
        np.zeros(2),
        num_particles=32,
        num_chains=2,
        record_every=10,
        checkpoint=path,
    )


def test_format_version_1_still_opens(tmp_path, monkeypatch):
    # The file is `stored_run`, interrupted before its polish.
    path = shutil.copy(ROOT / "tests" / "data" / "checkpoint_v1.npz", tmp_path)
    with np.load(path) as stored:
        force, first_cloud = stored["trace/force_norm"], stored["paths/0"]
    monkeypatch.delattr(Sampler, "start")
    idata = stored_run(path)
    np.testing.assert_array_equal(idata.trace.force_norm[:, : force.shape[1]], force)
    np.testing.assert_allclose(idata.paths.x[:, 0], first_cloud, rtol=1e-6)
    np.testing.assert_allclose(draws(idata, "x").mean(axis=0), 2, atol=0.1)
