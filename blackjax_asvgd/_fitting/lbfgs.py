"""Many L-BFGS runs in lockstep, in NumPy or in JAX.

SciPy's and Optax's optimisers would call the model one point at a time, or compile it
again inside their own loop. Here all runs share one batched gradient call.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate, for_loop, namespace, while_loop

_MEMORY = 10  # moves, as is usual
_MIN_ITERATIONS, _MAX_ITERATIONS = 10, 150  # the widths take the first to learn


class Ascent(NamedTuple):
    """All that the runs carry from one iteration to the next."""

    position: Any
    value: Any
    gradient: Any
    moves: Any  # (memory, run, d), with the newest last
    changes: Any  # of the gradient, likewise
    diagonal: Any
    length: Any  # of the next move, as a share of L-BFGS's own
    is_finished: Any
    iteration: Any  # how many were made
    deadline: Any  # the last one to make

    def is_over(self) -> Any:
        all_finished = (self.iteration > _MIN_ITERATIONS) & self.is_finished.all()
        return all_finished | (self.iteration > self.deadline)

    def ended_if(self, condition: Any) -> "Ascent":
        deadline = namespace(self.value).where(condition, -1, self.deadline)
        return self._replace(deadline=deadline)


def climb(evaluate: Evaluate, runs: Ascent, stop: Any = _MAX_ITERATIONS) -> Ascent:
    """Up to that iteration, with one call of ``evaluate`` for each."""
    return while_loop(
        namespace(runs.position),
        lambda runs: (runs.iteration < stop) & ~runs.is_over(),
        partial(_ascend, evaluate),
        runs,
    )


def climb_to_end(evaluate: Evaluate, starts: np.ndarray, max_steps: int) -> np.ndarray:
    return climb(evaluate, set_out(starts, *evaluate(starts)), max_steps).position


def set_out(x: Any, value: Any, gradient: Any) -> Ascent:
    xp = namespace(x)
    history = xp.zeros((_MEMORY, *x.shape), x.dtype)
    diagonal = xp.ones_like(x) / xp.maximum(xp.abs(gradient).max(axis=1)[:, None], 1)
    length, is_finished = xp.ones_like(x[:, 0]), xp.zeros(len(x), bool)
    state = x, value, gradient, history, history, diagonal, length, is_finished
    return Ascent(*state, iteration=0, deadline=_MAX_ITERATIONS - 1)


def _ascend(evaluate: Evaluate, runs: Ascent) -> Ascent:
    """One move for each run, which it takes back if it does not gain enough."""
    x, value, gradient, moves, changes, diagonal, length, *_ = runs
    xp = namespace(x)
    direction = _direction(gradient, moves, changes, diagonal)
    # A coordinate at most triples, so that the model meets no absurd values.
    reach = xp.max(xp.abs(direction) / (2 + 2 * xp.abs(x)), axis=1)
    length = xp.minimum(length, 1 / xp.maximum(reach, xp.finfo(x.dtype).tiny))
    move = length[:, None] * direction
    promised = _dot(move, gradient)
    new_value, new_gradient = evaluate(x + move)

    better = new_value >= value + 1e-4 * promised
    change = gradient - new_gradient
    curvature = _dot(move, change)
    learn = (better & (curvature > 1e-10 * promised) & (promised > 1e-14))[:, None]
    still_steep, is_finished = curvature < 0.1 * promised, promised < 1e-6

    def remember(history: Any, newest: Any) -> Any:
        return xp.where(learn, xp.concatenate([history[1:], newest[None]]), history)

    # Once half of the runs have finished, the others get half as long again.
    grace = xp.minimum(runs.deadline, _MIN_ITERATIONS + runs.iteration * 3 // 2)
    return Ascent(
        position=xp.where(better[:, None], x + move, x),
        value=xp.where(better, new_value, value),
        gradient=xp.where(better[:, None], new_gradient, gradient),
        moves=remember(moves, move),
        changes=remember(changes, change),
        diagonal=xp.where(learn, _update_diagonal(diagonal, move, change), diagonal),
        length=xp.where(better, xp.where(still_steep, 4 * length, 1), length / 4),
        is_finished=is_finished,
        iteration=runs.iteration + 1,
        deadline=xp.where(is_finished.mean() >= 0.5, grace, runs.deadline),
    )


def _dot(a: Any, b: Any) -> Any:
    return namespace(a).einsum("...d,...d->...", a, b)


def _direction(gradient: Any, moves: Any, changes: Any, diagonal: Any) -> Any:
    """The two-loop recursion. Unfilled history is zero, and has no effect."""
    xp, curvatures = namespace(moves), _dot(moves, changes)
    scaled = moves / xp.where(curvatures > 0, curvatures, 1)[..., None]

    def backwards(number: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        (direction, weights), k = carry, _MEMORY - 1 - number
        weight = _dot(scaled[k], direction)
        weights = xp.where(xp.arange(_MEMORY)[:, None] == k, weight, weights)
        return direction - weight[:, None] * changes[k], weights

    def forwards(k: Any, direction: Any) -> Any:
        excess = _dot(changes[k], direction) - weights[k] * curvatures[k]
        return direction - excess[:, None] * scaled[k]

    direction, weights = for_loop(xp, _MEMORY, backwards, (gradient, 0 * curvatures))
    return for_loop(xp, _MEMORY, forwards, diagonal * direction)


def _update_diagonal(diagonal: Any, move: Any, change: Any) -> Any:
    """Gilbert and Lemarechal's rescaled diagonal BFGS update, as Pathfinder has it."""
    curvature = _dot(move, change)[:, None]
    hessian = _dot(change * diagonal, change)[:, None] / (curvature * diagonal)
    share = hessian * move**2 / _dot(hessian * move, move)[:, None]
    hessian = hessian * (1 - share) + change**2 / curvature
    return 1 / namespace(hessian).clip(hessian, 1e-30, 1e30)
