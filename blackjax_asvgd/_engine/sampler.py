"""The recipe, as stages that each take a run one round further.

start -> transport -> probe -> polish. Every method has the same start, scaling and
probe. Only ASVGD with refresh moves takes draws from the probe and polishes them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._engine import probe
from blackjax_asvgd._engine.baselines import Baseline
from blackjax_asvgd._engine.exact import ExactMoves, slowest_axes
from blackjax_asvgd._engine.executor import Batched
from blackjax_asvgd._engine.flow import Flow
from blackjax_asvgd._engine.scout import scout
from blackjax_asvgd._engine.start import first_run
from blackjax_asvgd._engine.state import Cloud, Run
from blackjax_asvgd._engine.target import Settings, Target
from blackjax_asvgd._engine.yardstick import Yardstick
from blackjax_asvgd.adaptation import _start, has_settled

_REFRESH_MOVES = 3
_STEPS_PER_ROUND, _LONE_STEPS_PER_ROUND, _NOISY_STEPS_PER_ROUND = 8, 12, 40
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
        return first_run(
            self._rng(0), self.target, self.settings, self.evaluate, self._num_runs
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
        count = int(
            min(self._steps_per_round(), self._transport_steps() - run.num_steps)
        )
        for stepped in self._steps(rng, run, white, count):
            run, white = stepped

        cloud = white.unwhiten(run.whitening)
        if not cloud.is_bounded():
            return replace(run, stage="diverged")
        run = replace(run, cloud=cloud)
        if not self._noisy:
            run = self._rewhiten(run, cloud)
        if not self._has_arrived(run, before):
            return run
        if self._noisy:
            values, gradients = self.evaluate(np.concatenate(cloud.position))
            exact = Cloud(
                cloud.position,
                values.reshape(cloud.logdensity.shape),
                gradients.reshape(cloud.gradient.shape),
            )
            run = replace(run.charge(len(values), 1), cloud=exact)
        return replace(run, stage="probe")

    def _has_arrived(self, run: Run, before: Cloud) -> bool:
        if self.settings.num_steps is not None:
            return run.num_steps >= self._transport_steps()
        limit = _MAX_ROUNDS_WITH_REFRESH if self.refreshes else _MAX_ROUNDS
        # The probe carries on from refresh moves, and minibatches never come to rest.
        tolerance = 0.1 if self.refreshes or self._noisy else 0.02
        settled = has_settled(before.position, run.cloud.position, tolerance)
        return (settled and run.num_rounds > 0) or run.num_rounds + 1 >= limit

    def _probe(self, rng: np.random.Generator, run: Run) -> Run:
        """One sweep. With refresh on, its most typical cloud becomes the result."""
        if run.probe is None:
            walkers = Cloud(*(array[:, : self._num_walkers] for array in run.cloud))
        else:
            walkers = run.probe.walkers
            if not probe.is_steady(run.probe):
                run = self._rewhiten(run, walkers)
        run, snapshots = probe.sweep(rng, run, walkers, self._exact, self.features)
        found = run.probe
        assert found is not None
        if not found.walkers.is_bounded():
            return replace(run, stage="diverged")
        if self.refreshes:
            run = replace(run, cloud=Yardstick(found, lenient=False).closest(snapshots))
        if not (probe.is_conclusive(run, found) or probe.is_exhausted(run, found)):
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
        if self.refreshes:
            return _STEPS_PER_ROUND
        return _NOISY_STEPS_PER_ROUND if self._noisy else _LONE_STEPS_PER_ROUND

    def _transport_steps(self) -> float:
        num_steps = self.settings.num_steps
        if num_steps is None:
            return math.inf
        return num_steps - self.refreshes * min(_POLISH_STEPS, num_steps // 2)

    def _rewhiten(self, run: Run, cloud: Cloud) -> Run:
        whitening = cloud.estimate_whitening(self.target.centre.dtype)
        # A frugal probe may have too few walkers for the rank that was compiled.
        fits = whitening.basis.shape == run.whitening.basis.shape
        return replace(run, whitening=whitening) if fits else run

    def _rng(self, round_number: int) -> np.random.Generator:
        return np.random.default_rng([*self.settings.seed, round_number])
