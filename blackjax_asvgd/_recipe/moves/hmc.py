"""HMC moves for a whole run, which tune their own step size and length."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.hmc import HMCState
from jax.sharding import Mesh

from blackjax_asvgd._basics import draw_keys, example_keys, map_blocks, wrap_keys
from blackjax_asvgd._checks import Tally
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._recipe.moves.common import (
    Moving,
    block_size,
    example_cloud,
    example_whitening,
    tune,
    white_logdensity,
)
from blackjax_asvgd._recipe.moves.refresh import refresh
from blackjax_asvgd._recipe.whitening import top_directions
from blackjax_asvgd._run import Cloud, Settings, Target

_ACCEPTANCE = 0.8
# A good mean rate can hide a stiff region where every move fails, and which particles
# therefore hardly enter. So divergent moves must be rare as well.
_DIVERGENT_ACCEPTANCE, _DIVERGENT_SHARE = 1e-3, 0.004
_MAX_LEAPFROG_SIZE = 1.0
_MAX_LEAPFROG_STEPS = 64
# Some moves take much smaller steps. They free particles from tight corners, and if
# even they meet NaN, the cause is a wall and not an unstable integrator.
_SHORT_SHARE = 0.15
_SHORT_FACTORS = 0.08, 0.5


FIRST_LEAPFROG_SIZE = 0.5


class ExactMoves:
    def __init__(
        self, target: Target, settings: Settings, num_walkers: int, mesh: Mesh | None
    ) -> None:
        call, rows_at_once = target.density.call, block_size(target.density, mesh)

        def move(data: Any, shared: Any, rows: Any) -> Any:
            whitening, num_steps = shared
            logdensity_fn = white_logdensity(partial(call, data), whitening)

            def block(keys: Any, cloud: Cloud, sizes: Any) -> Any:
                states, info = refresh(
                    wrap_keys(keys),
                    HMCState(*cloud),
                    logdensity_fn,
                    sizes,
                    num_steps,
                )
                finite = jnp.isfinite(info.energy)
                return Cloud(*states), info.acceptance_rate, finite

            return map_blocks(block, rows_at_once, *rows)

        cloud = example_cloud(target, num_walkers)
        shared = example_whitening(target, settings), np.int32(1)
        rows = example_keys(num_walkers), cloud, cloud.logdensity
        self.compiled = Compiled(move, target.density, shared, rows, mesh)

    def move(
        self, rng: np.random.Generator, moving: Moving[float], duration: float
    ) -> tuple[Moving[float], Tally]:
        """A trajectory of about ``duration`` each. The memory is the leapfrog size."""
        run, white, whitening, leapfrog_size = moving
        shape = white.logdensity.shape
        num_steps = min(math.ceil(duration / leapfrog_size), _MAX_LEAPFROG_STEPS)
        size = min(leapfrog_size, duration / num_steps)
        short = rng.random(shape) < _SHORT_SHARE
        low, high = np.log(_SHORT_FACTORS)
        small = np.exp(rng.uniform(low, high, shape))
        factors = np.where(short, small, rng.uniform(0.7, 1.3, shape))
        white, acceptance, finite = self.compiled.map_chains(
            (whitening, num_steps),
            (draw_keys(rng, *shape), white, size * factors),
        )
        # Smaller steps do not help against a wall of NaN, so that counts for little.
        rate = acceptance.sum(dtype=float) / max(finite.sum(), 0.7 * finite.size)
        size = tune(leapfrog_size, rate, _ACCEPTANCE)
        divergent = finite & (acceptance < _DIVERGENT_ACCEPTANCE)
        if num_steps < _MAX_LEAPFROG_STEPS:
            excess = min(divergent.mean() / _DIVERGENT_SHARE, 4) - 1
            size = min(size, leapfrog_size * np.exp(-0.06 * excess))
        run = run.charge(num_steps * finite.size, num_steps, np.sum(~finite))
        tally = Tally(
            moves=finite.size,
            divergent=int(divergent.sum()),
            short=int(short.sum()),
            short_nonfinite=int(np.sum(short & ~finite)),
        )
        return Moving(
            run, white, whitening, min(float(size), _MAX_LEAPFROG_SIZE)
        ), tally


def slowest_axes(white: Cloud) -> tuple[np.ndarray, float]:
    """The widest directions of a white cloud, and a trajectory that crosses them."""
    rows = white.position - white.position.mean(axis=1, keepdims=True, dtype=float)
    rows = rows.reshape(-1, rows.shape[-1])
    axes = top_directions(rows, 2)
    # The largest of d sample sds is too large by this factor.
    width = (rows @ axes).std(axis=0).max() / (1 + np.sqrt(len(axes) / len(rows)))
    return axes, np.pi / 2 * max(float(width), 1)
