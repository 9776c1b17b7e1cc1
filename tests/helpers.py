import itertools
import os
import warnings
from functools import partial
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
import pytest

import blackjax_asvgd
from blackjax_asvgd import ConvergenceWarning

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
POSTERIORDB = ROOT.parent / "shared" / "data" / "posteriordb"
needs_posteriordb = pytest.mark.skipif(
    not POSTERIORDB.is_dir(), reason="needs posteriordb in ../shared/data/posteriordb"
)

needs_arviz_1 = pytest.mark.skipif(
    metadata.version("arviz").startswith("0."), reason="ArviZ 0.23 lacks this function"
)

# For the scripts that tests run in processes of their own.
SCRIPT_ENV = {
    **os.environ,
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
}

sample = partial(blackjax_asvgd.sample, progress_bar=False)
sample_logdensity = partial(blackjax_asvgd.sample_logdensity, progress_bar=False)


def draws(idata, name):
    return np.concatenate(idata.posterior[name].values).astype(float)


def assert_moments(values, mean, sd, tolerance=0.1):
    """Both to within ``tolerance`` true sds."""
    np.testing.assert_allclose((values.mean(axis=0) - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(values.std(axis=0) / sd, 1, atol=tolerance)


def elpd_of(found):
    """On either version of ArviZ."""
    return found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd


def with_warning(fn, *args, **kwargs):
    """The result, and the text of its ConvergenceWarning, which may be empty."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = fn(*args, **kwargs)
    return result, "".join(str(warning.message) for warning in caught)


def conjugate_regression(x, y, prior_sd=3.0):
    """The posterior of ``line``: means and sds of (intercept, slope)."""
    design = np.column_stack([np.ones(len(x)), x])
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / prior_sd**2)
    return covariance @ design.T @ y, np.sqrt(np.diag(covariance))


def interrupt_at(monkeypatch, stage, number=2):
    """As if by Ctrl-C, in place of that round of a stage, or of (module, name)."""
    owner, name = stage if isinstance(stage, tuple) else (stage, "advance")
    advance, rounds = getattr(owner, name), itertools.count(1)

    def interrupted(*args):
        if next(rounds) == number:
            raise KeyboardInterrupt
        return advance(*args)

    monkeypatch.setattr(owner, name, interrupted)


def load_posterior(name):
    """As ``posteriors.load``, but it never waits for a reference to be made."""
    import posteriors  # here, since the scripts that import this file lack its path

    if not posteriors.has_reference(name, POSTERIORDB):
        pytest.skip(f"needs `python examples/benchmarks/references.py` for {name}")
    return posteriors.load(name, POSTERIORDB)


def settled(target, **options):
    """The adaptive kernel's state once it is at rest, or after 60 steps."""
    algorithm = blackjax_asvgd.adaptive_asvgd(target.logdensity_fn, **options)
    state = algorithm.init(target.initial_position, key := jax.random.key(0))
    for _ in range(60):
        state = state if state.settled else algorithm.step(key, state)[0]
    return state
