"""How many gradients to take side by side. Nothing is timed, so a key fixes the result.

On a CPU the total number of gradients is the cost, and each walker must warm up. So
there are few, unless a wider batch costs little more.
"""

import math
from typing import NamedTuple

import jax
from jax.sharding import Mesh

from blackjax_asvgd._basics import usable_cores
from blackjax_asvgd._devices import Program
from blackjax_asvgd._run import Settings

# Below so many numbers that one gradient makes on the way, a call is mostly overhead.
_CHEAP_FOOTPRINT = 3000
_WALKERS, _WIDE_WALKERS, _ACCELERATOR_WALKERS = 32, 64, 256
_SEARCH_PATHS, _WIDE_SEARCH_PATHS = 16, 32
_ON_BIG_DATA = 8  # paths and walkers, where minibatches say that all the data is dear
_MAX_DRAWS_PER_WALKER = 128  # so that more draws do not take ever more moves
_MIN_LANE = 8  # walkers in one compiled call
_LANE_NUMBERS = 2**21  # that such a call must make, to be worth a thread
_MIN_WALKERS_PER_CHAIN = 2  # so that a stuck one can be replaced


class Widths(NamedTuple):
    search_paths: int
    walkers: int
    batch: int  # rows of one compiled call. Several calls at once use several cores.
    block: int  # rows that such a call takes at once
    is_on_the_host: bool  # whether those calls run on one CPU device
    is_hot: bool


def is_cheap(density: Program) -> bool:
    return density.footprint < _CHEAP_FOOTPRINT


def choose_widths(
    density: Program, settings: Settings, mesh: Mesh | None, is_big_data: bool
) -> Widths:
    num_devices = 1 if mesh is None else mesh.size
    device = jax.device_put(0).device if mesh is None else mesh.devices.flat[0]
    is_hot = density.is_hot
    if is_big_data:
        paths, walkers = _ON_BIG_DATA, _ON_BIG_DATA
    elif device.platform != "cpu":
        paths, walkers = _WIDE_SEARCH_PATHS, _ACCELERATOR_WALKERS
    elif is_cheap(density) or num_devices > 1:
        paths, walkers = _WIDE_SEARCH_PATHS, max(_WIDE_WALKERS, _MIN_LANE * num_devices)
    else:
        paths, walkers = _SEARCH_PATHS, _WALKERS if is_hot else _WIDE_WALKERS

    if not is_big_data:
        walkers = max(walkers, settings.num_draws // _MAX_DRAWS_PER_WALKER)
    walkers = max(walkers, _MIN_WALKERS_PER_CHAIN * settings.num_chains)
    walkers = _round_up(walkers, math.lcm(settings.num_chains, num_devices, _MIN_LANE))
    is_on_the_host = device.platform == "cpu" and num_devices == 1
    most = min(usable_cores(), walkers * density.footprint // _LANE_NUMBERS)
    choices = range(1, most + 1) if is_on_the_host else []
    lanes = max((n for n in choices if walkers // _MIN_LANE % n == 0), default=1)
    block = density.block_size(mesh, at_least=_WALKERS)
    batch = walkers // lanes
    if is_hot and is_on_the_host and density.is_faster_one_by_one:
        block = 1
    elif is_on_the_host:  # where a block takes twice as long in a compiled loop
        batch = min(batch, block)
    return Widths(paths, walkers, batch, block, is_on_the_host, is_hot)


def _round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit
