"""Many L-BFGS runs in lockstep, in NumPy or in JAX.

SciPy's and Optax's optimisers would call the model one point at a time, or compile it
again inside their own loop. Here all runs share one batched gradient call.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import namespace

# Rows of positions to (log densities, gradients). Where either is not finite, the log
# density is minus infinity and the gradient is 0.
Evaluate = Callable[[Any], tuple[Any, Any]]

_MEMORY = 10
_MIN_ITERATIONS, _MAX_ITERATIONS = 10, 150


def mark_failures(values: Any, gradients: Any) -> tuple[np.ndarray, np.ndarray]:
    """Put log densities and gradients in the form that ``Evaluate`` promises."""
    values, gradients = np.array(values, float), np.require(gradients, float, "W")
    good = np.isfinite(values) & (_dot(gradients, gradients) < 1e200)
    if good.all():
        return values, gradients
    return np.where(good, values, -np.inf), np.where(good[:, None], gradients, 0)


class Climbed(NamedTuple):
    """A row for each run."""

    position: np.ndarray
    diagonal: np.ndarray  # of the inverse Hessian, as far as it is known
    value: np.ndarray
    is_finished: np.ndarray

    def take(self, runs: np.ndarray) -> "Climbed":
        return Climbed(*(array[runs] for array in self))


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


def climb(
    evaluate: Evaluate, x: np.ndarray, value: np.ndarray, gradient: np.ndarray
) -> Iterator[Climbed]:
    """Climb from each row of ``x``, with one call of ``evaluate`` for each yield."""
    runs = set_out(x, value, gradient)
    while not runs.is_over():
        runs = ascend(evaluate, runs)
        yield Climbed(runs.position, runs.diagonal, runs.value, runs.is_finished)


def climb_to_end(evaluate: Evaluate, starts: np.ndarray, max_steps: int) -> np.ndarray:
    (end,) = deque(islice(climb(evaluate, starts, *evaluate(starts)), max_steps), 1)
    return end.position


def set_out(x: Any, value: Any, gradient: Any) -> Ascent:
    xp = namespace(x)
    history = xp.zeros((_MEMORY, *x.shape), x.dtype)
    diagonal = xp.ones_like(x) / xp.maximum(xp.abs(gradient).max(axis=1)[:, None], 1)
    length, is_finished = xp.ones_like(x[:, 0]), xp.zeros(len(x), bool)
    state = x, value, gradient, history, history, diagonal, length, is_finished
    return Ascent(*state, iteration=0, deadline=_MAX_ITERATIONS - 1)


def ascend(evaluate: Evaluate, runs: Ascent) -> Ascent:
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
    curvatures = _dot(moves, changes)
    scaled = moves / namespace(moves).where(curvatures > 0, curvatures, 1)[..., None]
    weights = {}
    direction = gradient
    for k in reversed(range(_MEMORY)):
        weights[k] = _dot(scaled[k], direction)
        direction = direction - weights[k][:, None] * changes[k]
    direction = diagonal * direction
    for k in range(_MEMORY):
        direction += weights[k][:, None] * moves[k]
        excess = _dot(changes[k], direction) - weights[k] * curvatures[k]
        direction -= excess[:, None] * scaled[k]
    return direction


def _update_diagonal(diagonal: Any, move: Any, change: Any) -> Any:
    """Gilbert and Lemarechal's rescaled diagonal BFGS update, as Pathfinder has it."""
    curvature = _dot(move, change)[:, None]
    hessian = _dot(change * diagonal, change)[:, None] / (curvature * diagonal)
    share = hessian * move**2 / _dot(hessian * move, move)[:, None]
    hessian = hessian * (1 - share) + change**2 / curvature
    return 1 / namespace(hessian).clip(hessian, 1e-30, 1e30)
