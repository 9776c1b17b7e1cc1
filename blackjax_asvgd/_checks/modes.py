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

_IDENTIFY = "remove any symmetry of signs or order, by `relabel=True` or in the model"


def check_optima(
    columns: Columns, draws: Draws, point: np.ndarray, seeks_modes: bool
) -> Iterator[str]:
    rows = np.concatenate(draws.position)
    distances = np.abs(point - rows.mean(axis=0)) / rows.std(axis=0)
    remedy = f"To have only one, {_IDENTIFY}"
    if not seeks_modes:
        remedy = (
            "To sample all modes, use the default method on all the data, without "
            f"start values. {remedy}"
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
) -> dict[str, str]:
    """As attributes. ``weights`` has a row for each mode, with a standard error."""
    listed = ", ".join(f"{weight:.3g}" for weight, _ in weights[:_MAX_LISTED])
    rest = " and less" if len(weights) > _MAX_LISTED else ""
    gaps = np.abs([each.mean - references[0].mean for each in references])
    gaps /= references[0].sd + 1e-300
    gaps[:, columns.logdensity :] = 0
    note = (
        f"The posterior has {len(weights)} modes, with the weights {listed}{rest}. "
        f"They differ most in {columns.name_largest(gaps.max(axis=0))}, and "
        "`sample_stats.mode` labels the draws."
    )
    masses = np.column_stack([np.log(weights[:, 0]), weights[:, 1] / weights[:, 0]])
    images = [
        n
        for n, other in enumerate(references)
        if are_images(columns, references[0], other, masses[[0, n]])
    ]
    if len(images) < 2:
        return {"mode_note": note}
    return {
        "mode_note": f"{note} {len(images)} of them are mirror images: the same but "
        "for signs or the order of components.",
        "mirror_images": columns.name(gaps[images].max(axis=0)),
    }


def are_images(
    columns: Columns, first: Reference, second: Reference, masses: np.ndarray
) -> bool:
    """``masses`` has a row for each: the log of its mass, with a standard error."""
    logs, errors = masses.T
    one, other = (np.array([each.mean, each.sd]) for each in (first, second))
    is_level = np.ptp(logs) < _SAME_WEIGHT + 3 * np.hypot(*errors)
    return is_level and have_the_same_sizes(columns, one, other, first.sd)


def have_the_same_sizes(
    columns: Columns, first: np.ndarray, second: np.ndarray, sds: np.ndarray
) -> bool:
    """For rows of features: whether each site does, in some order and form."""

    def agree(span: np.ndarray) -> bool:
        gaps = np.sort(np.abs(first[:, span])) - np.sort(np.abs(second[:, span]))
        return np.abs(gaps).max() < _SAME_MOMENTS * sds[span].max()

    return all(any(map(agree, spans)) for spans in columns.spans_by_site())
