"""Which coordinates are scales, found from the gradients of each term.

A coordinate t is a scale of a term f if f(t, x) = c(t) g(D(t) x), up to a function of
t, with a number c and a diagonal matrix D. The *weight* c is what the sd of a normal
prior or likelihood does. The *stretch* D is what the sd of non-centred effects does.
At x = 0 the gradient then changes with t by the factor c D and, where it is 0 there,
its slope by c D^2. That gives a guess at both, which is tested at another x.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._structure.terms import Term

NEGLIGIBLE = 0.03  # a change in the log of a weight or a stretch
_NUDGE = -0.5  # by which a coordinate is moved, to see what it does
_UNEXPLAINED_SHARE = 0.1  # of that, at the most
_TRIED_AT_EACH_END = 4  # of a kind; the others only if one of those is a scale
_MAX_ALIKE = 256  # scales of one kind
_UNEXPLAINED, _NO_WEIGHT = -2, -1


class Scaled(NamedTuple):
    """A term with the scales that act on it. Indices count along its support."""

    term: Term
    scales: np.ndarray
    # For each scale, a coordinate that it does not stretch, and so shows its weight.
    witnesses: np.ndarray


class Structure(NamedTuple):
    terms: Sequence[Scaled]  # the widest is the first
    is_scale: np.ndarray  # for each coordinate


def suspect_scales(
    rng: np.random.Generator, terms: Sequence[Term], kinds: np.ndarray
) -> np.ndarray:
    """For each coordinate, whether it scales one kind of coordinates in some term."""

    def among(is_tried: np.ndarray) -> np.ndarray:
        found = [_suspects(rng, term, is_tried[term.support]) for term in terms]
        return np.isin(np.arange(len(kinds)), np.concatenate([[], *found]))

    is_tried = np.zeros(len(kinds), bool)
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        is_tried[members[:_TRIED_AT_EACH_END]] = True
        is_tried[members[-_TRIED_AT_EACH_END:]] = True
    is_suspect = among(is_tried) & (np.bincount(kinds)[kinds] <= _MAX_ALIKE)
    return is_suspect | among(np.isin(kinds, kinds[is_suspect]) & ~is_tried)


def join_jacobians(
    rng: np.random.Generator, terms: Sequence[Term], kinds: np.ndarray
) -> list[Term]:
    """With the Jacobian of positive effects in their prior, if that shows its scale.

    A log-normal density is a normal one of the log only together with that Jacobian.
    """
    joined = [*terms]
    for jacobian in (t for t in terms if len(t.support) > 1 and t.is_log_jacobian):
        for term in joined:
            if len(np.setdiff1d(jacobian.support, term.support)) or not term.has_groups:
                continue
            both = term.plus(jacobian)
            is_suspect = suspect_scales(rng, [both], kinds)[both.support]
            at_zero = is_suspect, np.zeros(len(is_suspect)), np.ones(len(is_suspect))
            # With the same noise, so that chance cannot favour either.
            old, new = (
                _confirmed(deepcopy(rng), t, *at_zero).scales for t in (term, both)
            )
            if len(new) > len(old):
                joined = [both if t is term else t for t in joined if t is not jacobian]
                break
    return joined


def confirm_scales(
    rng: np.random.Generator,
    terms: Sequence[Term],
    is_mixing: np.ndarray,
    is_suspect: np.ndarray,
    point: np.ndarray,
    widths: np.ndarray,
) -> Structure | None:
    """The suspects that explain all that they do in a term, within widths of the point.

    None if that is only the scale of the noise, which makes no funnel. Groups around
    a constant other than 0 look like that too, but each has an entry of its own.
    Parameters that mix effects are scales in any case.
    """
    found, is_scale, has_funnel = [], is_mixing.copy(), bool(is_mixing.any())
    for term in terms:
        own = (array[term.support] for array in (is_suspect, point, widths))
        scaled = _confirmed(rng, term, *own)
        found.append(scaled)
        is_scale[term.support[scaled.scales]] = True
        is_noise = (scaled.witnesses != _NO_WEIGHT) & ~term.is_flat[scaled.witnesses]
        has_funnel = has_funnel or (len(is_noise) > 0 and term.has_groups)
        has_funnel |= not is_noise.all()
    return Structure(found, is_scale) if has_funnel else None


def split(
    term: Term, logs: np.ndarray, witnesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of ``Term.growth``, as the logs of a weight (a column) and a stretch."""
    shown = logs[np.arange(len(logs)), witnesses]
    weight = np.where(witnesses == _NO_WEIGHT, 0, shown)[:, None]
    return weight, (logs - weight) / (1 + term.is_flat)


def _suspects(rng: np.random.Generator, term: Term, is_tried: np.ndarray) -> np.ndarray:
    """Only one kind of coordinates is tested, since other scales must hold still."""
    origin, tried = np.zeros(len(is_tried)), np.flatnonzero(is_tried)
    if len(tried) == 0 or len(origin) == 1:
        return tried[:0]
    moved = _nudged(origin, tried)
    logs = term.growth(origin, moved, np.ones(len(origin), bool))
    is_changed = (np.abs(logs) > NEGLIGIBLE) & (moved == 0)
    masks = np.array([_largest_kind(term, row) for row in is_changed])
    noise = rng.uniform(-1, 1, len(origin))
    witnesses = _explained(
        term, origin, moved, logs, masks, noise, np.ones(len(origin))
    )
    is_kept = witnesses != _UNEXPLAINED
    # Far from the data, all that enters an exponential acts as a weight. So a kind that
    # a suspect of a smaller kind acts on is taken for effects.
    sizes = np.bincount(term.kinds)[term.kinds]
    is_effect = (is_changed & (sizes > sizes[tried, None]))[is_kept].any(axis=0)
    is_kept &= ~np.isin(term.kinds[tried], term.kinds[is_effect])
    return term.support[tried[is_kept]]


def _confirmed(
    rng: np.random.Generator,
    term: Term,
    is_suspect: np.ndarray,
    point: np.ndarray,
    widths: np.ndarray,
) -> Scaled:
    base, tried = point * is_suspect, np.flatnonzero(is_suspect)
    if is_suspect.all() or len(tried) == 0:
        return Scaled(term, tried[:0], tried[:0])
    moved = _nudged(base, tried)
    logs = term.growth(base, moved, ~is_suspect)
    masks = ~is_suspect & ~np.isnan(logs)  # what acts only through others stays at 0
    nearby = point + widths * rng.uniform(-1, 1, len(point))
    witnesses = _explained(term, base, moved, logs, masks, nearby, widths)
    is_kept = witnesses != _UNEXPLAINED
    return Scaled(term, tried[is_kept], witnesses[is_kept])


def _nudged(base: np.ndarray, tried: np.ndarray) -> np.ndarray:
    return base + _NUDGE * (np.arange(len(base)) == tried[:, None])


def _largest_kind(term: Term, is_changed: np.ndarray) -> np.ndarray:
    """The gradients of other scales are flat at 0, so such kinds come second."""
    if (is_changed & ~term.is_flat).any():
        is_changed = is_changed & ~term.is_flat
    counts = np.bincount(term.kinds[is_changed], minlength=1)
    return is_changed & (term.kinds == counts.argmax())


def _explained(
    term: Term,
    base: np.ndarray,
    moved: np.ndarray,
    logs: np.ndarray,
    masks: np.ndarray,
    effects: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """For each row, the witness with which the identity holds within its mask."""

    def measure(scales: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and its change from x = 0."""
        here, at_zero = widths * term.gradient(np.stack([scales + x, scales + 0 * x]))
        return here, here - at_zero

    logs = np.where(masks & np.isfinite(logs), logs, 0)
    found = np.full(len(logs), _UNEXPLAINED)
    limits = np.full(len(logs), _UNEXPLAINED_SHARE)
    left = np.abs(logs).max(axis=1) > NEGLIGIBLE**2
    for witnesses in (np.abs(logs).argmax(axis=1), np.full(len(logs), _NO_WEIGHT)):
        if not left.any():
            break
        weight, stretch = split(term, logs[left], witnesses[left])
        x = effects * masks[left]
        gradient, before = measure(base, x)
        after = measure(moved[left], x * np.exp(-stretch))[1] * np.exp(
            -weight - stretch
        )
        # Near the posterior the gradient is the smaller, and far from it its change.
        arrays = [after - before, logs[left] * gradient, logs[left] * before]
        error, *sizes = np.linalg.norm(np.where(masks[left], arrays, 0), axis=-1)
        shares = error / np.minimum(*sizes)
        holds = shares < limits[left]
        found[left] = np.where(holds, witnesses[left], found[left])
        # Where both fit, a pure stretch must fit far better, and by more than rounding.
        limits[left] = np.where(holds, _UNEXPLAINED_SHARE * shares, limits[left])
        left &= limits > term.grain ** (2 / 3)
    return found
