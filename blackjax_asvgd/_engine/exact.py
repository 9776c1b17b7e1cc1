"""HMC moves for a whole run, which tune their own step size and length."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.hmc import HMCState
from jax.sharding import Mesh

from blackjax_asvgd._blocks import map_blocks
from blackjax_asvgd._engine import moves
from blackjax_asvgd._engine.executor import Compiled
from blackjax_asvgd._engine.state import Cloud, Run
from blackjax_asvgd._engine.target import Settings, Target
from blackjax_asvgd.adaptation import refresh
from blackjax_asvgd.adaptation._whitening import top_directions

_ACCEPTANCE = 0.8
# A good mean rate can hide a stiff region where every move fails, and which particles
# therefore hardly enter. So hopeless moves must be rare as well.
_HOPELESS_ACCEPTANCE, _HOPELESS_SHARE = 1e-3, 0.004
_MAX_LEAPFROG_SIZE = 1.0
_MAX_LEAPFROG_STEPS = 64
# Some moves take much smaller steps. They free particles from tight corners, and if
# even they meet NaN, the cause is a wall and not an unstable integrator.
_CAREFUL_SHARE = 0.15
_CAREFUL_FACTORS = 0.08, 0.5


class Moved(NamedTuple):
    run: Run
    white: Cloud
    tally: np.ndarray  # as `Probe.tally`


class ExactMoves:
    def __init__(
        self, target: Target, settings: Settings, num_walkers: int, mesh: Mesh | None
    ) -> None:
        call, block_size = target.density.call, moves.block_size(target.density, mesh)

        def move(data: Any, shared: Any, rows: Any) -> Any:
            whitening, num_steps = shared
            logdensity_fn = moves.white_logdensity(partial(call, data), whitening)

            def block(keys: Any, cloud: Cloud, sizes: Any) -> Any:
                states, info = refresh(
                    moves.wrap_keys(keys),
                    HMCState(*cloud),
                    logdensity_fn,
                    sizes,
                    num_steps,
                )
                finite = jnp.isfinite(info.energy)
                return Cloud(*states), info.acceptance_rate, finite

            return map_blocks(block, block_size, *rows)

        cloud = moves.example_cloud(target, num_walkers)
        shared = moves.example_whitening(target, settings), np.int32(1)
        rows = np.zeros((num_walkers, 2), np.uint32), cloud, cloud.logdensity
        self.compiled = Compiled(move, target.density, shared, rows, mesh)

    def move(
        self, rng: np.random.Generator, run: Run, white: Cloud, duration: float
    ) -> Moved:
        """One trajectory of about ``duration`` for each particle."""
        shape = white.logdensity.shape
        num_steps = min(math.ceil(duration / run.leapfrog_size), _MAX_LEAPFROG_STEPS)
        size = min(run.leapfrog_size, duration / num_steps)
        careful = rng.random(shape) < _CAREFUL_SHARE
        low, high = np.log(_CAREFUL_FACTORS)
        small = np.exp(rng.uniform(low, high, shape))
        factors = np.where(careful, small, rng.uniform(0.7, 1.3, shape))
        white, acceptance, finite = self.compiled.map_chains(
            (run.whitening, num_steps),
            (moves.draw_keys(rng, *shape), white, size * factors),
        )
        # Smaller steps do not help against a wall of NaN, so that counts for little.
        rate = acceptance.sum(dtype=float) / max(finite.sum(), 0.7 * finite.size)
        size = moves.tune(run.leapfrog_size, rate, _ACCEPTANCE)
        hopeless = finite & (acceptance < _HOPELESS_ACCEPTANCE)
        if num_steps < _MAX_LEAPFROG_STEPS:
            excess = min(hopeless.mean() / _HOPELESS_SHARE, 4) - 1
            size = min(size, run.leapfrog_size * np.exp(-0.06 * excess))
        run = run.charge(num_steps * finite.size, num_steps, np.sum(~finite))
        run = replace(run, leapfrog_size=min(float(size), _MAX_LEAPFROG_SIZE))
        events = [np.ones(shape, bool), hopeless, careful, careful & ~finite]
        return Moved(run, white, np.sum(events, axis=(1, 2)))


def slowest_axes(white: Cloud) -> tuple[np.ndarray, float]:
    """The widest directions of a white cloud, and a trajectory that crosses them."""
    rows = white.position - white.position.mean(axis=1, keepdims=True, dtype=float)
    rows = rows.reshape(-1, rows.shape[-1])
    axes = top_directions(rows, 2)
    # The largest of d sample sds is too large by this factor.
    width = (rows @ axes).std(axis=0).max() / (1 + np.sqrt(len(axes) / len(rows)))
    return axes, np.pi / 2 * max(float(width), 1)
