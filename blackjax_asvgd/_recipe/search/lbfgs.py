"""Many L-BFGS runs in lockstep.

SciPy's and Optax's optimisers would call the model one point at a time, or compile it
again inside their own loop. Here all runs share one batched gradient call.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# Rows of positions to (log densities, gradients). Where either is not finite, the log
# density is minus infinity and the gradient is 0.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MEMORY = 10
_MAX_ITERATIONS = 150


class Climbed(NamedTuple):
    """A row for each run."""

    position: np.ndarray
    diagonal: np.ndarray  # of the inverse Hessian, as far as it is known
    value: np.ndarray
    is_finished: np.ndarray

    def take(self, runs: np.ndarray) -> "Climbed":
        return Climbed(*(array[runs] for array in self))


def climb(
    evaluate: Evaluate, x: np.ndarray, value: np.ndarray, gradient: np.ndarray
) -> Iterator[Climbed]:
    """Climb from each row of ``x``, with one call of ``evaluate`` for each yield."""
    moves, changes = np.zeros((2, _MEMORY, *x.shape))  # the newest last
    diagonal = np.ones_like(x) / np.maximum(np.abs(gradient).max(axis=1)[:, None], 1)
    length = np.ones(len(x))
    deadline = _MAX_ITERATIONS

    for iteration in range(_MAX_ITERATIONS):
        direction = _direction(gradient, moves, changes, diagonal)
        # A coordinate at most triples, so that the model meets no absurd values.
        reach = np.max(np.abs(direction) / (2 + 2 * np.abs(x)), axis=1)
        length = np.minimum(length, 1 / np.maximum(reach, 1e-300))
        move = length[:, None] * direction
        promised = _dot(move, gradient)
        new_value, new_gradient = evaluate(x + move)

        better = new_value >= value + 1e-4 * promised
        change = gradient - new_gradient
        curvature = _dot(move, change)
        learn = better & (curvature > 1e-10 * promised) & (promised > 1e-14)
        for history, newest in ((moves, move), (changes, change)):
            history[:, learn] = np.concatenate(
                [history[1:, learn], newest[None, learn]]
            )
        diagonal = diagonal.copy()
        diagonal[learn] = _update_diagonal(diagonal[learn], move[learn], change[learn])

        x = np.where(better[:, None], x + move, x)
        value = np.where(better, new_value, value)
        gradient = np.where(better[:, None], new_gradient, gradient)
        still_steep = curvature < 0.1 * promised
        length = np.where(better, np.where(still_steep, 4 * length, 1), length / 4)
        finished = promised < 1e-6
        yield Climbed(x, diagonal, value, finished)

        if finished.mean() >= 0.5:
            deadline = min(deadline, 10 + iteration * 3 // 2)
        if iteration >= deadline or (iteration >= 10 and finished.all()):
            return


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...d,...d->...", a, b)


def _direction(
    gradient: np.ndarray, moves: np.ndarray, changes: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """The two-loop recursion. Unfilled history is zero, and has no effect."""
    curvatures = _dot(moves, changes)
    scaled = moves / np.where(curvatures > 0, curvatures, 1)[..., None]
    weights = np.empty_like(curvatures)
    direction = gradient
    for k in reversed(range(_MEMORY)):
        weights[k] = _dot(scaled[k], direction)
        direction = direction - weights[k, :, None] * changes[k]
    direction = diagonal * direction
    for k in range(_MEMORY):
        direction += weights[k, :, None] * moves[k]
        excess = _dot(changes[k], direction) - weights[k] * curvatures[k]
        direction -= excess[:, None] * scaled[k]
    return direction


def _update_diagonal(
    diagonal: np.ndarray, move: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Gilbert and Lemarechal's rescaled diagonal BFGS update, as Pathfinder has it."""
    curvature = _dot(move, change)[:, None]
    hessian = _dot(change * diagonal, change)[:, None] / (curvature * diagonal)
    share = hessian * move**2 / _dot(hessian * move, move)[:, None]
    hessian = hessian * (1 - share) + change**2 / curvature
    return 1 / np.clip(hessian, 1e-30, 1e30)
