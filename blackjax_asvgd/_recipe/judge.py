"""The last stage: all the checks, for a verdict."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blackjax_asvgd._checks import (
    MAX_DOUBTFUL,
    check_asked,
    check_borders,
    check_drift,
    check_edges,
    check_evidence,
    check_joint,
    check_mixing,
    check_moves,
    check_necks,
    check_optima,
    check_rounding,
    check_search,
    check_weights,
    describe_modes,
    min_ess,
    verdict_on,
)
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.weigh import Mode, Weigh
from blackjax_asvgd._run import Draws, LateStage, Run

_NEGLIGIBLE = 0.001  # the share of a mode that needs no look: a draw or two
_MAX_BORDER_DRAWS = 1024  # of each mode
_MAX_JOINT_MOVES = 128  # of each walker, which bounds the copies that are made


class Judge(LateStage[None]):
    name = "checks"

    def __init__(self, job: Job) -> None:
        self._job = job

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job, modes = self._job, Weigh(self._job).modes(run)
        weighty = [mode for mode in modes if mode.weight > _NEGLIGIBLE]
        problems = [*self._of_the_search(run, modes), *_of_the_modes(run, weighty)]
        if job.settings.log_evidence:
            error: Any = run.attributes["log_evidence_se"]
            problems += check_evidence(error, problems)

        found = [m.sampled.diagnostics for m in weighty if m.sampled.diagnostics]
        tallies = [mode.sampled.tally for mode in weighty]
        # Draws that are not the walkers' own were made at home.
        is_at_home = job.conditional and not job.is_exact
        coordinates = job.home if is_at_home else modes[0].sampled.walkers.coordinates
        run = run.report(
            num_walkers=job.widths.walkers,
            ess_bulk=float(min(each.ess_bulk.min() for each in found)),
            ess_tail=float(min(each.ess_tail.min() for each in found)),
            r_hat=float(max(each.r_hat.max() for each in found)),
            divergent_share=max(tally.divergent / tally.moves for tally in tallies),
            reparameterized=coordinates.describe(job.target.sites),
        )
        if "num_modes" in run.attributes:
            assert run.modes is not None
            drawn = modes[: run.modes.max() + 1]
            notes = describe_modes(
                job.features.columns,
                [mode.sampled.reference for mode in drawn if mode.sampled.reference],
                np.array([[mode.weight, mode.error] for mode in drawn]),
            )
            run = run.report(**notes)
        return replace(run, verdict=verdict_on(problems, job.target.precision_advice))

    def _of_the_search(self, run: Run, modes: Sequence[Mode]) -> Iterator[str]:
        job, survey = self._job, EachMode.state(run)
        found, left_out = survey.found, survey.left_out()
        missing = sum(map(found.share_of, left_out))
        assert run.draws is not None
        if len(modes) == 1 and missing > _NEGLIGIBLE:
            point = job.to_model(found.hills[left_out[0]].gaussian.shift)
            yield from check_optima(
                job.features.columns, run.draws, point, job.seeks_modes
            )
        elif job.seeks_modes:
            yield from check_search(len(found.modes()), missing, found.is_complete(job))
        if len(modes) > 1:
            yield from check_weights(np.array([mode.error for mode in modes]))
            yield from check_borders(_flows(modes))


def _of_the_modes(run: Run, modes: Sequence[Mode]) -> list[str]:
    """Those of the heaviest that has any, since the others mostly say the same."""
    found = {n: [*_of_a_mode(run, n, mode)] for n, mode in enumerate(modes)}
    failing = [n for n in found if found[n]]
    if sum(modes[n].weight for n in failing) < MAX_DOUBTFUL:
        return []
    prefix = f"In mode {failing[0]}: " if len(modes) > 1 else ""
    return [prefix + text for text in found[failing[0]]]


def _of_a_mode(run: Run, number: int, mode: Mode) -> Iterator[str]:
    job, sampled = mode.job, mode.sampled
    columns, dtype = job.features.columns, job.target.centre.dtype
    walkers = sampled.walkers
    diagnostics = sampled.diagnostics
    reference = sampled.reference
    assert diagnostics and reference

    needed = min_ess(job.widths.walkers, mode.weight)
    spent, asked = mode.cost.sequential, job.settings.min_ess
    unsettled = [*check_mixing(columns, diagnostics, needed, spent, asked)]
    yield from unsettled or check_asked(columns, diagnostics, asked)
    draws = run.draws_in(number)
    if not unsettled and draws.logdensity.size:  # or else there is nothing to compare
        # A light mode has few draws, which are noisier and matter less.
        drift = reference.drift(job.features(draws), columns) * math.sqrt(mode.weight)
        drifts = [*check_drift(columns, drift, job.is_exact)]
        yield from drifts if drifts or job.is_exact else _of_the_joint(mode, draws)
    obstacles = [
        *check_moves(columns, walkers.cloud, sampled.tally, walkers.is_at_its_limit())
    ]
    obstacles = obstacles or [*check_edges(columns, diagnostics)]
    if not (obstacles or walkers.can_halve_steps()):
        obstacles += check_necks(columns, sampled.turned_back(margin=2))
    yield from obstacles
    by_chain = walkers.cloud.reshape(job.settings.num_chains, -1)
    yield from check_rounding(columns, by_chain, dtype)


def _of_the_joint(mode: Mode, draws: Draws) -> Iterator[str]:
    """For draws that are not the walkers' own."""
    job, walkers = mode.job, mode.sampled.walkers
    history = mode.sampled.history
    history = history.filled(min(history.position.shape[1], _MAX_JOINT_MOVES))
    history, draws = (
        each._replace(position=walkers.coordinates.from_model(each.position))
        for each in (history, draws)
    )
    return check_joint(job.features.columns, history, draws, walkers.whitening)


def _flows(modes: Sequence[Mode]) -> np.ndarray:
    """For each pair, the mass of the first mode that lies in the second's territory."""
    territories = [mode.job.territory for mode in modes if mode.job.territory]
    flows = []
    for mode in modes:
        rows = np.concatenate(mode.sampled.history.position)
        rows = mode.job.to_home(rows[:: -(-len(rows) // _MAX_BORDER_DRAWS)])
        shares = np.exp(territories[0].among.log_shares(rows)).mean(axis=0)
        flows.append(
            [mode.weight * shares[each.is_image].sum() for each in territories]
        )
    return np.array(flows)
