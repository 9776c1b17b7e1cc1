"""Reasons to doubt the modes' weights or the evidence, and a note on what was found."""

from collections.abc import Iterator, Sequence

import numpy as np

from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._checks.findings import MAX_DOUBTFUL
from blackjax_asvgd._checks.reference import Reference
from blackjax_asvgd._run import Draws

_MAX_WEIGHT_ERROR, _MAX_EVIDENCE_ERROR = 0.02, 0.2  # standard errors
# Shares of the mass: what two modes disagree about, and what lies in other territories.
_MAX_IMBALANCE, _MAX_OVERLAP = 0.02, 0.25
# Mirror images differ by less than this in their log weights, beyond three standard
# errors, and by less than this many sds in their means and sds.
_SAME_WEIGHT, _SAME_MOMENTS = 0.05, 0.3
_MAX_LISTED = 6  # so that the note stays readable

_IDENTIFY = "make the model identifiable (order mixture components, fix signs)"


def check_optima(
    columns: Columns, draws: Draws, point: np.ndarray, seeks_modes: bool
) -> Iterator[str]:
    rows = np.concatenate(draws.position)
    distances = np.abs(point - rows.mean(axis=0)) / rows.std(axis=0)
    remedy = _IDENTIFY.capitalize()
    if not seeks_modes:
        remedy = (
            "To sample all modes, use the default method on all the data, without "
            "start values. To have only one, " + _IDENTIFY
        )
    yield (
        "The search found another mode that has real mass and no particles, apart "
        f"from them in {columns.name_largest(distances)}. {remedy}."
    )


def check_search(num_modes: int, missing: float, is_complete: bool) -> Iterator[str]:
    if missing > MAX_DOUBTFUL or not is_complete:
        more = "" if is_complete else ", and more were still turning up"
        yield (
            f"There are too many modes to list: the search found {num_modes}{more}. "
            "The draws are from the heaviest of those alone, so their weights are too "
            f"large. Pass a larger `search_effort`, {_IDENTIFY}, or use tempered SMC."
        )


def check_weights(errors: np.ndarray) -> Iterator[str]:
    if not errors.max() < _MAX_WEIGHT_ERROR:
        yield (
            "The weights of the modes did not settle: their standard errors are up to "
            f"{errors.max():.2f}, since the modes are far from Gaussian. Read each "
            f"mode by itself, with `sample_stats.mode`, or {_IDENTIFY}."
        )


def check_borders(flows: np.ndarray) -> Iterator[str]:
    """``flows[j, k]`` is the integral of p r_j r_k, as mode j's walkers measured it.

    If mode k's walkers disagree, they have not reached a part of their own territory.
    """
    imbalance, overlap = np.abs(flows - flows.T).sum() / 2, 1 - np.trace(flows)
    if imbalance > _MAX_IMBALANCE or overlap > _MAX_OVERLAP:
        yield (
            "The modes could not be told apart cleanly, so their weights may be wrong. "
            f"Compare with tempered SMC, or {_IDENTIFY}."
        )


def check_evidence(error: float, problems: Sequence[str]) -> Iterator[str]:
    if problems:
        yield "The log evidence rests on the same walkers, so it is unreliable too."
    elif not error < _MAX_EVIDENCE_ERROR:
        yield (
            f"The log evidence is unreliable: its standard error is {error:.2g} or "
            "more, since the posterior is far from Gaussian for its size. The draws "
            "passed their checks. Compare the models with `az.loo` instead."
        )


def describe_modes(
    columns: Columns, references: Sequence[Reference], weights: np.ndarray
) -> str:
    """``weights`` has a row for each mode: the weight and its standard error."""
    listed = ", ".join(f"{weight:.3g}" for weight, _ in weights[:_MAX_LISTED])
    rest = " and less" if len(weights) > _MAX_LISTED else ""
    means = np.stack([reference.mean for reference in references])
    gaps = np.ptp(means, axis=0) / (references[0].sd + 1e-300)
    gaps[columns.logdensity :] = 0
    note = (
        f"The posterior has {len(weights)} modes, with the weights {listed}{rest}. "
        f"They differ most in {columns.name_largest(gaps)}, and `sample_stats.mode` "
        "labels the draws."
    )
    (first, *others), (weight, error) = references, weights.T
    slack = _SAME_WEIGHT + 3 * np.hypot(error / weight, error[0] / weight[0])
    is_level = np.log(weight[0] / weight) < slack
    num_images = 1 + sum(
        is_level[n] and _are_images(columns, first, other)
        for n, other in enumerate(others, 1)
    )
    if num_images > 1:
        note += (
            f" {num_images} of them are mirror images: the same but for signs or the "
            "order of components. A mean over those says little, so keep one mode, or "
            f"{_IDENTIFY}."
        )
    return note


def _are_images(columns: Columns, first: Reference, second: Reference) -> bool:
    """Whether each site has the same sizes in some order, constrained or not."""

    def agree(span: np.ndarray) -> bool:
        tolerance = _SAME_MOMENTS * first.sd[span].max()
        return all(
            np.abs(np.sort(np.abs(a[span])) - np.sort(np.abs(b[span]))).max()
            < tolerance
            for a, b in ((first.mean, second.mean), (first.sd, second.sd))
        )

    return all(any(map(agree, spans)) for spans in columns.spans_by_site())
