"""The recipe, as stages that each take a run one round further.

start -> transport -> probe -> polish. Every method has the same start, scaling and
probe. Only ASVGD with refresh moves takes draws from the probe and polishes them.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._engine import probe
from blackjax_asvgd._engine.baselines import Baseline
from blackjax_asvgd._engine.exact import ExactMoves, slowest_axes
from blackjax_asvgd._engine.executor import Batched
from blackjax_asvgd._engine.flow import Flow
from blackjax_asvgd._engine.scout import scout
from blackjax_asvgd._engine.state import Cloud, Run
from blackjax_asvgd._engine.target import Settings, Target
from blackjax_asvgd._engine.yardstick import Yardstick
from blackjax_asvgd.adaptation import Whitening, _start, estimate_whitening, has_settled

_REFRESH_MOVES = 3
_STEPS_PER_ROUND = 8
_POLISH_STEPS = 12
_MAX_ROUNDS = 40
_MAX_ROUNDS_WITH_REFRESH = 10
_MAX_WATCHED_OUTPUTS = 2000
# With minibatches, gradients on the full data are dear. These parts need them.
_FRUGAL_RUNS, _FRUGAL_WALKERS = 8, 32


class Sampler:
    """Building one starts the compiling of all that it will need."""

    def __init__(self, target: Target, settings: Settings, mesh: Mesh | None) -> None:
        self.target, self.settings = target, settings
        is_asvgd = settings.method == "asvgd"
        self._noisy = is_asvgd and target.minibatches is not None
        self.refreshes = is_asvgd and settings.refresh and not self._noisy
        self._num_runs = _FRUGAL_RUNS if self._noisy else _start.NUM_RUNS
        self._num_walkers = settings.num_particles
        if self._noisy:
            num_devices = 1 if mesh is None else mesh.size
            frugal = math.lcm(_FRUGAL_WALKERS, num_devices)
            self._num_walkers = min(frugal, settings.num_particles)

        self._density = Batched(target.density, target.centre, self._num_runs)
        self._exact = ExactMoves(target, settings, self._num_walkers, mesh)
        self._method = (Flow if is_asvgd else Baseline)(target, settings, mesh)
        batch_size = min(settings.num_particles, target.outputs.block_size())
        self.outputs = Batched(target.outputs, target.centre, batch_size)

        sizes = {name: leaf.size for name, leaf in target.outputs.shapes.items()}
        self._watched = sizes if sum(sizes.values()) <= _MAX_WATCHED_OUTPUTS else {}
        self.feature_sites = [*target.sites, ""]
        for name, size in self._watched.items():
            self.feature_sites += [name] * size

    def wait_for_compiler(self) -> None:
        for part in (self._density, self._exact, self._method, self.outputs):
            part.compiled.wait()

    def evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _start.mark_failures(*self._density(rows))

    def features(self, cloud: Cloud) -> np.ndarray:
        """What the probe watches, named by ``feature_sites``."""
        shape = cloud.logdensity.shape
        parts = [cloud.position, cloud.logdensity]
        if self._watched:
            outputs = self.outputs(cloud.position.reshape(math.prod(shape), -1))
            parts += [outputs[name] for name in self._watched]
        return np.dstack(
            [part.reshape(*shape, part.size // math.prod(shape)) for part in parts]
        )

    def start(self) -> Run:
        target, settings, rng = self.target, self.settings, self._rng(0)
        num_gradients = 0

        def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nonlocal num_gradients
            num_gradients += len(rows)
            return self.evaluate(rows)

        shape = settings.num_chains, settings.num_particles, len(target.centre)
        seeds = _start.scatter_seeds(target.centre, target.unbounded, self._num_runs)
        if target.given_points is not None:
            seeds = _start.with_given_points(seeds, target.given_points)
        try:
            found = _start.search(rng, evaluate, seeds, settings.num_chains)
            clouds = np.stack(
                [
                    fit.gaussian.to_position(rng.normal(size=shape[1:]))
                    for fit in found.fits
                ]
            )
            if target.given_cloud is not None:
                clouds = _spread(np.resize(target.given_cloud, shape), clouds)
            repaired = [_start.repair(rng, evaluate, cloud) for cloud in clouds]
        except _start.NoFiniteStartError:
            point = seeds.centres[0] + seeds.radii[0] * rng.uniform(-1, 1, shape[2])
            raise ValueError(target.explain_failure(point)) from None

        *arrays, num_calls, num_nonfinite = map(np.stack, zip(*repaired, strict=True))
        cloud = Cloud(*arrays)
        return Run(
            stage="transport" if cloud.is_bounded() else "diverged",
            cloud=cloud,
            whitening=self._whitening(cloud),
            optima=found.optima,
            num_gradients=num_gradients,
            num_sequential=found.num_sequential + int(num_calls.max()),
            num_nonfinite=found.num_redrawn + int(num_nonfinite.sum()),
            paths=(cloud.position,) if settings.record_every else (),
        )

    def advance(self, run: Run) -> Run:
        stages = {"transport": self._transport, "probe": self._probe}
        stage = stages.get(run.stage, self._polish)
        run = stage(self._rng(run.num_rounds + 1), run)
        return replace(run, num_rounds=run.num_rounds + 1)

    def _transport(self, rng: np.random.Generator, run: Run) -> Run:
        """Refresh, take some of the method's steps, and whiten again."""
        before, white = run.cloud, run.cloud.whiten(run.whitening)
        if self.refreshes:
            _, duration = slowest_axes(white)
            for _ in range(_REFRESH_MOVES):
                run, white, _ = self._exact.move(rng, run, white, duration)
        budget = self._transport_steps()
        count = int(min(self._steps_per_round(), budget - run.num_steps))
        run, white = deque([(run, white), *self._steps(rng, run, white, count)], 1)[0]

        cloud = white.unwhiten(run.whitening)
        if not cloud.is_bounded():
            return replace(run, stage="diverged")
        run = replace(run, cloud=cloud)
        if not self._noisy:
            run = replace(run, whitening=self._whitening(cloud))
        if self.settings.num_steps is None:
            limit = _MAX_ROUNDS_WITH_REFRESH if self.refreshes else _MAX_ROUNDS
            tolerance = 0.1 if self._noisy or self.refreshes else 0.02
            settled = has_settled(before.position, cloud.position, tolerance)
            finished = (settled and run.num_rounds > 0) or run.num_rounds + 1 >= limit
        else:
            finished = run.num_steps >= budget
        if finished and self._noisy:
            values, gradients = self.evaluate(np.concatenate(cloud.position))
            exact = (
                values.reshape(cloud.logdensity.shape),
                gradients.reshape(cloud.position.shape),
            )
            run = replace(
                run.charge(len(values), 1), cloud=Cloud(cloud.position, *exact)
            )
        return replace(run, stage="probe") if finished else run

    def _probe(self, rng: np.random.Generator, run: Run) -> Run:
        """One sweep. With refresh on, its most typical cloud becomes the result."""
        if run.probe is None:
            walkers = Cloud(*(array[:, : self._num_walkers] for array in run.cloud))
        else:
            walkers = run.probe.walkers
            if not probe.is_steady(run.probe):
                run = replace(
                    run, whitening=self._whitening(walkers, like=run.whitening)
                )
        run, snapshots = probe.sweep(rng, run, walkers, self._exact, self.features)
        assert run.probe is not None
        if not run.probe.walkers.is_bounded():
            return replace(run, stage="diverged")
        if self.refreshes:
            yardstick = Yardstick(run.probe, lenient=False)
            run = replace(run, cloud=yardstick.closest(snapshots))
        if not (
            probe.is_conclusive(run, run.probe) or probe.is_exhausted(run, run.probe)
        ):
            return run
        run = scout(rng, run, self._exact, self.evaluate)
        return replace(run, stage="polish" if self.refreshes else "done")

    def _polish(self, rng: np.random.Generator, run: Run) -> Run:
        """ASVGD alone takes the Monte Carlo noise out of means and variances.

        On some targets it adds a bias instead, so the result is whichever cloud along
        the way agrees best with the probe.
        """
        count = _POLISH_STEPS
        if self.settings.num_steps is not None:
            count = self.settings.num_steps - run.num_steps
        assert run.probe is not None
        yardstick = Yardstick(run.probe, lenient=False)

        def misfit(cloud: Cloud) -> float:
            return float(yardstick.misfit(self.features(cloud)).max())

        # The unpolished cloud was picked to fit the yardstick, noise and all.
        handicap = 2.0 / run.probe.moments.num_clouds
        best = misfit(run.cloud) + handicap, 0, run.cloud
        steps = self._steps(rng, run, run.cloud.whiten(run.whitening), count)
        for number, (run, white) in enumerate(steps, 1):
            if (count - number) % 3 == 0:
                cloud = white.unwhiten(run.whitening)
                best = min(best, (misfit(cloud), -number, cloud))
        return replace(run, stage="done", cloud=best[2], polish_steps=-best[1])

    def _steps(
        self, rng: np.random.Generator, run: Run, white: Cloud, count: int
    ) -> Iterator[tuple[Run, Cloud]]:
        if isinstance(self._method, Baseline):
            return self._method.steps(rng, run, white, count)
        anchors = None
        if self._noisy:
            centres = run.cloud.position.mean(axis=1)
            anchors = centres, self.evaluate(centres)[1]
            run = run.charge(len(centres) * (1 + count), 1)
        # A refresh sends particles elsewhere, where their old momenta mean nothing.
        return self._method.steps(
            rng, run, white, count, from_rest=self.refreshes, anchors=anchors
        )

    def _steps_per_round(self) -> int:
        if isinstance(self._method, Baseline):
            return self._method.method.steps_per_round
        return 40 if self._noisy else _STEPS_PER_ROUND if self.refreshes else 12

    def _transport_steps(self) -> float:
        num_steps = self.settings.num_steps
        if num_steps is None:
            return math.inf
        return num_steps - self.refreshes * min(_POLISH_STEPS, num_steps // 2)

    def _whitening(self, cloud: Cloud, like: Whitening | None = None) -> Whitening:
        """Rounded to the model's dtype, so that host and device apply the same map."""
        whitening = estimate_whitening(cloud.position, cloud.gradient)
        if like is not None and like.basis.shape != whitening.basis.shape:
            return like  # too few walkers for the rank that was compiled
        dtype = self.target.centre.dtype
        return jax.tree.map(lambda array: array.astype(dtype).astype(float), whitening)

    def _rng(self, round_number: int) -> np.random.Generator:
        return np.random.default_rng([*self.settings.seed, round_number])


def _spread(clouds: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Part identical particles, which repulsion never would, by the fitted scatter."""
    scatter = fitted - fitted.mean(axis=1, keepdims=True)
    ordered = np.sort(clouds, axis=1)
    tied = (ordered[:, 1:] == ordered[:, :-1]).mean(axis=1, keepdims=True) > 0.01
    return clouds + 0.3 * tied * scatter
