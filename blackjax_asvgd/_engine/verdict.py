"""Whether to trust a finished run, by checks that the flow did not optimise."""

from collections.abc import Iterator

import numpy as np

from blackjax_asvgd._engine import probe
from blackjax_asvgd._engine.sampler import Sampler
from blackjax_asvgd._engine.state import Probe, Run
from blackjax_asvgd._engine.target import float64_hint
from blackjax_asvgd._engine.yardstick import Yardstick
from blackjax_asvgd.adaptation import _moments

_CHAIN_TOLERANCE = 0.1  # in sds
_MAX_HOPELESS_SHARE = 0.01  # well above what the step size is tuned to
_MAX_NONFINITE_SHARE = 0.002


class ConvergenceWarning(UserWarning):
    """The result may not be the posterior. The text says why, and what to try."""


def find_problems(sampler: Sampler, run: Run) -> list[str]:
    """One sentence or two for each reason to doubt the result."""
    if run.stage == "diverged":
        fixed = sampler.settings.step_size is not None
        extent = np.abs(run.cloud.position).max(axis=(0, 1))
        return [
            f"The method {sampler.settings.method!r} diverged by step {run.num_steps}, "
            f"furthest in {_name(sampler, 2 * extent / extent.max())}, so these "
            "particles are not the posterior. "
            + "Pass a smaller `step_size`. " * (fixed or not sampler.refreshes)
            + "The posterior may be improper: give every site a proper prior."
        ]
    if run.stage != "done" or run.probe is None:
        return [
            f"The run was interrupted after {run.num_steps} steps, so these particles "
            "are unfinished and unchecked. With `checkpoint=path`, the same call goes "
            "on from where it stopped."
        ]
    problems = [
        *_drift(sampler, run, run.probe),
        *_disagreement(sampler, run.probe),
        *_other_optima(sampler, run),
        *_barriers(sampler, run, run.probe),
        *_rounding(sampler, run),
    ]
    if problems:
        problems[-1] += float64_hint(sampler.target.centre.dtype)
    return problems


def _other_optima(sampler: Sampler, run: Run) -> Iterator[str]:
    if len(run.optima):
        rows = np.concatenate(run.cloud.position)
        gaps = np.abs(run.optima[0] - rows.mean(axis=0)) / rows.std(axis=0)
        yield (
            "The start found another mode that has real mass and no particles, apart "
            f"from them in {_name(sampler, 2 * gaps / gaps.max())}. Make the model "
            "identifiable (order mixture components, fix signs), or use a method for "
            "multimodal targets, such as tempered SMC."
        )


def _disagreement(sampler: Sampler, found: Probe) -> Iterator[str]:
    core = found.moments.select(np.s_[..., : len(found.memory)])
    pooled, ratios = core.terms(), []
    for chain in range(len(core.mean)):
        terms = core.select(chain).terms()
        noise = _moments.standard_errors(terms, pooled)
        noise = np.maximum(
            noise, _moments.standard_errors(pooled, pooled) * np.sqrt(len(core.mean))
        )
        bound = _moments.noise_bound(noise.size * len(core.mean))
        ratios.append(_moments.gaps(terms, pooled) / (_CHAIN_TOLERANCE + bound * noise))
    if (worst := np.max(ratios, axis=(0, 1))).max() > 1:
        yield (
            f"The chains disagree about {_name(sampler, worst)}. They may sit in "
            "separate modes, whose weights are then wrong. Look at `az.plot_trace`, "
            "and make the model identifiable or use a method for multimodal targets."
        )


def _drift(sampler: Sampler, run: Run, found: Probe) -> Iterator[str]:
    if not probe.is_conclusive(run, found):
        ratios = np.maximum(found.memory, np.nan_to_num(found.drift, posinf=0))
        ratios /= min(ratios[:-1].max(), 1)  # so that one site is named
        yield (
            f"Exact MCMC from the particles did not settle in {_name(sampler, ratios)}"
            f" within {found.num_gradients} gradient evaluations. The posterior may be "
            "improper, heavy-tailed or multimodal, or have a funnel or a thin curved "
            "ridge. Check that the priors are proper, reparameterise, or compare with "
            "a long run of NUTS."
        )
        return
    ratios = Yardstick(found, lenient=True).misfit(sampler.features(run.cloud))
    ratios[len(found.memory) - 1] = 0  # the log density is not a result
    if not ratios.max() < 1:
        remedy = "Use more particles or more steps"
        if not sampler.refreshes:
            remedy += ", or `method='asvgd'` with `refresh=True` and the full data"
        yield (
            f"The mean or sd of {_name(sampler, ratios)} drifts by more than 0.1 sd "
            f"under exact MCMC, so the particles are not yet the posterior. {remedy}."
        )


def _barriers(sampler: Sampler, run: Run, found: Probe) -> Iterator[str]:
    num_moves, num_hopeless, num_careful, num_nonfinite = found.tally
    # Stein's identities, E[g] = 0 and E[(x - mean) g] = -1, fail where mass is missing.
    x, g = (np.concatenate(a) for a in (found.walkers.position, found.walkers.gradient))
    terms = np.stack([g * x.std(axis=0), 1 + (x - x.mean(axis=0)) * g])
    scores = np.abs(terms.mean(axis=1)) / (terms.std(axis=1) + 1e-300) * np.sqrt(len(x))
    sites = _name(sampler, 2 * scores.max(axis=0) / scores.max())
    if num_nonfinite > max(_MAX_NONFINITE_SHARE * num_careful, 2):
        yield (
            f"The log density is NaN or infinite right beside the particles: "
            f"{num_nonfinite / num_careful:.1%} of short exact moves met that, most "
            f"likely through {sites}. The posterior is cut off there. If that is "
            "meant, state it as the site's support; if not, look for an overflow or a "
            "failed Cholesky factor."
        )
    if num_hopeless > _MAX_HOPELESS_SHARE * num_moves + 20:
        yield (
            f"{num_hopeless / num_moves:.1%} of exact moves diverged, so a narrow part "
            f"of the posterior may be missing, most likely in {sites}. Reparameterise: "
            "straighten a curved ridge, or open a funnel with a non-centred form "
            "(`numpyro.infer.reparam.LocScaleReparam`)."
        )


def _rounding(sampler: Sampler, run: Run) -> Iterator[str]:
    """Whether positions or log densities are too coarse for the posterior's width."""
    resolution = np.finfo(sampler.target.centre.dtype).eps
    x, g = run.cloud.position, run.cloud.gradient
    # 1 / sd(gradient) is the width along one coordinate, with the others held fixed.
    width = np.minimum(x.std(axis=1), 1 / (g.std(axis=1) + 1e-300)) + 1e-300
    grain = resolution * np.abs(x).mean(axis=1) / width
    level = resolution * np.median(np.abs(run.cloud.logdensity))
    ratios = np.append(grain.max(axis=0) / 0.2, level / 0.5)
    if ratios.max() >= 1:
        yield (
            f"Rounding error in {_name(sampler, ratios)} is large beside the width of "
            "the posterior. Centre and rescale the data, or use more precision."
        )


def _name(sampler: Sampler, ratios: np.ndarray) -> str:
    """The sites whose ratio is over 1, the worst first."""
    order = np.argsort(-np.nan_to_num(ratios, nan=np.inf), kind="stable")
    labels = (sampler.feature_sites[i] for i in order if not ratios[i] < 1)
    names = [repr(name) for name in dict.fromkeys(labels) if name]
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more or "the log density"
