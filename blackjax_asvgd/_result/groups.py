"""The groups of a result that come from the model: positions in, datasets out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from blackjax_asvgd._basics import draw_keys, example_keys
from blackjax_asvgd._devices import Batched, Program
from blackjax_asvgd._frontends import Problem
from blackjax_asvgd._result.labels import Labels, Selection, constant_dataset


def checked_labels(
    problem: Problem,
    dims: Mapping[str, Sequence[str]] | None,
    coords: Mapping[str, Any] | None,
) -> Labels:
    labels = Labels(
        problem.axis_names,
        {**problem.dims, **(dims or {})},
        {**problem.coords, **(coords or {})},
    )
    shapes = {name: value.shape for name, value in problem.observed.items()}
    for name, mask in problem.unmasked.items():
        shapes[name] = mask.shape + shapes[name][1:]
    for program in filter(None, (problem.target.outputs, problem.discrete)):
        shapes |= {name: leaf.shape for name, leaf in program.shapes.items()}
    labels.check(shapes)
    return labels


class Groups:
    """Building one starts the compiling. Positions are chain x draw x d."""

    def __init__(self, problem: Problem, labels: Labels, num_particles: int) -> None:
        def batched(program: Program, example: Any) -> Batched:
            return Batched(program, example, min(num_particles, program.block_size()))

        self._problem, self._labels = problem, labels
        self._selections = {
            name: Selection.unmasked(name, mask)
            for name, mask in problem.unmasked.items()
        }
        centre, key = problem.target.centre, example_keys()
        self._outputs = batched(problem.target.outputs, centre)
        self._pointwise = (
            batched(problem.pointwise, centre) if problem.pointwise else None
        )
        self._discrete = (
            batched(problem.discrete, (centre, key)) if problem.discrete else None
        )

    def wait_for_compiler(self) -> None:
        for batched in filter(None, (self._outputs, self._pointwise, self._discrete)):
            batched.compiled.wait()

    def continuous_sites(self, position: np.ndarray) -> dict[str, np.ndarray]:
        return _apply(self._outputs, position)

    def discrete_sites(
        self, rng: np.random.Generator, position: np.ndarray
    ) -> dict[str, np.ndarray]:
        if forecasts := self._problem.forecasts:
            drawn = forecasts(rng, np.concatenate(position))
            return {
                n: v.reshape(position.shape[:2] + v.shape[1:]) for n, v in drawn.items()
            }
        if self._discrete is None:
            return {}
        return _apply(self._discrete, (position, draw_keys(rng, *position.shape[:2])))

    def posterior(self, sites: dict[str, np.ndarray]) -> xr.Dataset:
        # If no variable that was asked for could be made, the draws are not lost.
        wanted = self._wanted(sites) or sites
        data = self._labels.dataset(self._blanked(wanted))
        latent = [n for n in dict.fromkeys(self._problem.target.sites) if n in sites]
        latent += self._problem.discrete_latents if self._problem.stored else []
        if left_out := [name for name in latent if name not in wanted]:
            data.attrs["sites_left_out"] = ", ".join(left_out)
        return data

    def unconstrained(self, position: np.ndarray) -> xr.Dataset:
        """A stand-in for the posterior that runs none of the model's code."""
        sites = np.array(self._problem.target.sites)
        values = {
            f"{name}_unconstrained": position[..., sites == name]
            for name in dict.fromkeys(sites)
        }
        return Labels({name: [None] for name in values}).dataset(values)

    def sample_stats(self, position: np.ndarray, logdensity: np.ndarray) -> xr.Dataset:
        lp = logdensity - self._problem.auxiliary_logdensity(position)
        return Labels({}).dataset({"lp": lp.astype(self._problem.target.centre.dtype)})

    def observed_data(self) -> xr.Dataset:
        return self._labels.dataset(self._problem.observed, (), self._selections)

    def constant_data(self) -> xr.Dataset:
        return constant_dataset(self._problem.constants, self._labels)

    def log_likelihood(self, position: np.ndarray) -> xr.Dataset:
        if self._pointwise is None:
            return xr.Dataset()
        values = _apply(self._pointwise, position)
        for name, mask in self._problem.unmasked.items():
            values[name] = values[name][:, :, mask]
        observed = {name: values[name] for name in self._problem.observed}
        labels = self._labels
        for name, axes in self._problem.pointwise_axes.items():
            labels = labels.with_axes(name, axes)
        return labels.dataset(observed, selections=self._selections)

    def paths(self, positions: Sequence[np.ndarray], every: int) -> xr.Dataset:
        paths = self._blanked(self.continuous_sites(np.stack(positions, axis=1)))
        steps = {"iteration": every * np.arange(len(positions))}
        labels = replace(self._labels, coords={**self._labels.coords, **steps})
        latent = {
            name: paths[name] for name in self._problem.target.sites if name in paths
        }
        return labels.dataset(self._wanted(latent), ("chain", "iteration", "draw"))

    def _wanted(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {n: v for n, v in values.items() if self._problem.stores(n)}

    def _blanked(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return values | {
            name: np.where(blank, np.nan, values[name])
            for name, blank in self._problem.blanks.items()
            if name in values
        }


def _apply(batched: Batched, inputs: Any) -> dict[str, np.ndarray]:
    """For inputs that are vectors, behind any number of axes."""
    shape = jax.tree.leaves(inputs)[0].shape[:-1]
    outputs = batched(jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), inputs))
    return {name: v.reshape(shape + v.shape[1:]) for name, v in outputs.items()}
