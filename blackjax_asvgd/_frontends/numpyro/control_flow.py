"""NumPyro's ``scan`` and ``cond``, which hide their bodies from other handlers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import Messenger

from blackjax_asvgd._basics import UnsupportedVersionError

_Message = dict[str, Any]
_INDEX, _IS_REVERSED = "_scan_current_index", "_scan_is_reversed"


def reach_inside(msg: _Message, handler: Callable[[Any], Any]) -> None:
    """If this is a ``scan`` or a ``cond``, put its bodies under the handler."""
    if msg["type"] == "control_flow":
        bodies = (0,) if msg["fn"] is scan_wrapper else (1, 2)
        args = enumerate(msg["args"])
        msg["args"] = tuple(handler(arg) if n in bodies else arg for n, arg in args)


class NoteScans(Messenger):
    """Mark the sites of each ``scan`` with its direction."""

    def process_message(self, msg: _Message) -> None:
        reach_inside(msg, NoteScans)
        if msg["type"] == "control_flow" and msg["fn"] is scan_wrapper:
            marks = {_IS_REVERSED: bool(msg["args"][4])}
            reach_inside(msg, lambda body: handlers.infer_config(body, lambda _: marks))
        infer = msg.get("infer", {})
        if is_stacked(msg) and _IS_REVERSED in infer and _INDEX not in infer:
            raise UnsupportedVersionError("numpyro", _INDEX)


class EnumerateForwards(Messenger):
    """NumPyro's enumeration jumbles the steps of a reversed ``scan``.

    So there it becomes a forward one on reversed inputs. No handler that reaches
    inside may be outside this one.
    """

    def process_message(self, msg: _Message) -> None:
        if msg["type"] == "control_flow" and msg["fn"] is scan_wrapper:
            msg["fn"] = _scan_forwards


def _scan_forwards(*args: Any, **kwargs: Any) -> Any:
    body, first, inputs, length, reverse = args
    if not (reverse and kwargs.get("enum")):
        return scan_wrapper(*args, **kwargs)
    flip = partial(jax.tree.map, partial(jnp.flip, axis=0))
    last, (trace, outputs) = scan_wrapper(
        body, first, flip(inputs), length, False, **kwargs
    )
    return last, (trace, flip(outputs))


def is_in_scan(site: _Message) -> bool:
    return _INDEX in site["infer"]


def is_reversed(site: _Message) -> bool:
    """Under ``NoteScans``."""
    return site["infer"].get(_IS_REVERSED, False)


def is_stacked(site: _Message) -> bool:
    """Whether the site is from a body that has run, and is only now shown."""
    return site.get("_control_flow_done", False)


def by_iteration(value: Any, is_reversed: bool) -> Any:
    """A scanned site's values, in the order in which NumPyro substitutes them.

    It records them in the order of the scan's inputs, which may be the other one.
    """
    return jnp.flip(value, 0) if is_reversed else value
