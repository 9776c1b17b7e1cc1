"""ASVGD takes the Monte Carlo noise out of the gathered cloud's means and variances."""

from dataclasses import replace
from itertools import count

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.common import Moving
from blackjax_asvgd._recipe.moves.flow import Flow, Gradients
from blackjax_asvgd._recipe.stages.mixing import Mix
from blackjax_asvgd._run import Cloud, Cost, Draws, Run, Stage

# On a curved target the kernel's bias grows with the steps, and soon outweighs gains.
_STEPS, _STEPS_IF_NEARLY_LINEAR = 6, 12
_CHECK_EVERY = 3  # steps, counted back from the last
# Where the white gradient is this near to -z in the mean square, that rule stands in
# for it between the checks.
_NEARLY_LINEAR = 0.01


class Polish(Stage[None]):
    """On some targets it adds a bias, so it ends on the last cloud that shows none."""

    name = "polish"

    def __init__(self, job: Job, mix: Mix, flow: Flow) -> None:
        self._job, self._mix, self._flow = job, mix, flow

    def expected_gradients(self, run: Run) -> int:
        return self._num_steps(run, _STEPS) * self._job.settings.num_draws

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        assert run.draws is not None
        job, mixed = self._job, self._mix.state(run)
        form, whitening = mixed.walkers.form, mixed.walkers.whitening
        assert mixed.reference is not None
        best, best_steps, unpolished = run.draws, 0, job.features(run.draws)
        gaps = mixed.reference.gaps(unpolished)

        gradients = self._flow.true_gradients(whitening, form)
        z = job.coordinates.from_model(best.position, form)
        white, cost = gradients(whitening.to_white(z))
        run, num_steps = run.charge(*cost), self._num_steps(run, _STEPS)
        if np.var(white.gradient + white.position, axis=(0, 1)).max() < _NEARLY_LINEAR:
            num_steps = self._num_steps(run, _STEPS_IF_NEARLY_LINEAR)
            gradients = _sparing(gradients, white, num_steps)

        moving = Moving(white, whitening, self._flow.at_rest(white))
        for number, step in enumerate(
            self._flow.steps_with(gradients, moving, num_steps), 1
        ):
            white = step.moving.white
            z = whitening.to_position(white.position)
            draws = job.coordinates.to_model(Draws(z, white.logdensity), form)
            run = job.log_step(run.charge(*step.cost), draws, step.stats)
            if _is_checked(number, num_steps):
                harm = mixed.reference.harm(gaps, job.features(draws))
                if harm < 1:
                    best, best_steps = draws, number
        return self.finish(
            replace(run, draws=best).report(polish_steps=best_steps), None
        )

    def _num_steps(self, run: Run, usual: int) -> int:
        num_steps = self._job.settings.num_steps
        return usual if num_steps is None else max(num_steps - run.num_steps, 0)


def _is_checked(number: int, num_steps: int) -> bool:
    return (num_steps - number) % _CHECK_EVERY == 0


def _sparing(true_gradients: Gradients, known: Cloud, num_steps: int) -> Gradients:
    """True gradients for the steps that are checked, and extrapolated ones between."""
    numbers = count(2)  # the first step is from rest, and needs none

    def evaluate(white: np.ndarray) -> tuple[Cloud, Cost]:
        nonlocal known
        if _is_checked(next(numbers), num_steps):
            known, cost = true_gradients(white)
            return known, cost
        shift = white - known.position
        rise = np.sum(shift * (known.gradient - shift / 2), axis=-1)
        return Cloud(white, known.logdensity + rise, known.gradient - shift), Cost()

    return evaluate
