"""The last stage: all the checks, for a verdict."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blackjax_asvgd._checks import (
    check_borders,
    check_drift,
    check_edges,
    check_evidence,
    check_mixing,
    check_moves,
    check_optima,
    check_rounding,
    check_search,
    check_weights,
    describe_modes,
    min_ess,
    verdict_on,
)
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.stages.survey import Survey
from blackjax_asvgd._recipe.stages.weigh import Mode, Weigh
from blackjax_asvgd._run import Run, Stage

# Shares of the mass: of a mode that needs no look, and of all that fail their checks.
_NEGLIGIBLE, _MAX_DOUBTFUL = 0.001, 0.01
_MAX_BORDER_DRAWS = 1024  # of each mode


class Judge(Stage[None]):
    name = "checks"

    def __init__(self, job: Job, survey: Survey, weigh: Weigh) -> None:
        self._job, self._survey, self._weigh = job, survey, weigh

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job, modes = self._job, self._weigh.modes(run)
        weighty = [mode for mode in modes if mode.weight > _NEGLIGIBLE]
        problems = [*self._of_the_search(run, modes), *_of_the_modes(run, weighty)]
        if job.settings.log_evidence:
            error: Any = run.attributes["log_evidence_se"]
            problems += check_evidence(error, problems)

        mixings = [mode.mixed.mixing for mode in weighty if mode.mixed.mixing]
        tallies = [mode.mixed.tally for mode in weighty]
        run = run.report(
            num_walkers=job.widths.walkers,
            ess_bulk=float(min(mixing.ess_bulk.min() for mixing in mixings)),
            ess_tail=float(min(mixing.ess_tail.min() for mixing in mixings)),
            r_hat=float(max(mixing.r_hat.max() for mixing in mixings)),
            divergent_share=max(tally.divergent / tally.moves for tally in tallies),
            reparameterized=job.coordinates.describe(modes[0].mixed.walkers.form),
        )
        if "num_modes" in run.attributes:
            assert run.modes is not None
            drawn = modes[: run.modes.max() + 1]
            note = describe_modes(
                job.features.columns,
                [mode.mixed.reference for mode in drawn if mode.mixed.reference],
                np.array([[mode.weight, mode.error] for mode in drawn]),
            )
            run = run.report(mode_note=note)
        return replace(run, verdict=verdict_on(problems, job.target.precision_advice))

    def _of_the_search(self, run: Run, modes: Sequence[Mode]) -> Iterator[str]:
        job, surveyed = self._job, self._survey.state(run)
        found, shares = surveyed.found, surveyed.found.shares()
        left_out = surveyed.left_out()
        missing = sum(shares[n] for n in left_out)
        assert run.draws is not None
        if len(modes) == 1 and missing > _NEGLIGIBLE:
            point = found.hills[left_out[0]].gaussian.shift
            yield from check_optima(
                job.features.columns, run.draws, point, job.seeks_modes
            )
        elif job.seeks_modes:
            yield from check_search(len(shares), missing, found.is_dry(job))
        if len(modes) > 1:
            yield from check_weights(np.array([mode.error for mode in modes]))
            yield from check_borders(_flows(modes))


def _of_the_modes(run: Run, modes: Sequence[Mode]) -> list[str]:
    """Those of the heaviest that has any, since the others mostly say the same."""
    found = {n: [*_of_a_mode(run, n, mode)] for n, mode in enumerate(modes)}
    failing = [n for n in found if found[n]]
    if sum(modes[n].weight for n in failing) < _MAX_DOUBTFUL:
        return []
    prefix = f"In mode {failing[0]}: " if len(modes) > 1 else ""
    return [prefix + text for text in found[failing[0]]]


def _of_a_mode(run: Run, number: int, mode: Mode) -> Iterator[str]:
    job, mixed = mode.job, mode.mixed
    columns, dtype = job.features.columns, job.target.centre.dtype
    walkers, mixing, reference = mixed.walkers, mixed.mixing, mixed.reference
    assert mixing and reference

    needed = min_ess(job.widths.walkers, mode.weight)
    unsettled = [*check_mixing(columns, mixing, needed, mode.cost.sequential)]
    yield from unsettled
    draws = run.draws_in(number)
    if not unsettled and draws.logdensity.size:  # or else there is nothing to compare
        # A light mode has few draws, which are noisier and matter less.
        misfit = reference.misfit(job.features(draws), columns) * math.sqrt(mode.weight)
        yield from check_drift(columns, misfit, job.is_exact)
    obstacles = [
        *check_moves(columns, walkers.cloud, mixed.tally, walkers.is_at_its_limit())
    ]
    yield from obstacles or check_edges(columns, mixing)
    by_chain = walkers.cloud.reshape(job.settings.num_chains, -1)
    yield from check_rounding(columns, by_chain, dtype)


def _flows(modes: Sequence[Mode]) -> np.ndarray:
    """For each pair, the mass of the first mode that lies in the second's territory."""
    territories = [mode.job.territory for mode in modes if mode.job.territory]
    order, flows = [territory.mode for territory in territories], []
    for mode in modes:
        rows = np.concatenate(mode.mixed.history.position)
        rows = rows[:: -(-len(rows) // _MAX_BORDER_DRAWS)]
        shares = np.exp(territories[0].among.log_shares(rows)).mean(axis=0)
        flows.append(mode.weight * shares[order])
    return np.stack(flows)
