"""A model as a log density for any sampler, and the way from its draws to ArviZ."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._api.fit import Fit
from blackjax_asvgd._api.options import Options, read_settings
from blackjax_asvgd._api.warning import warn_of, warn_of_verdict
from blackjax_asvgd._basics import check_distinct
from blackjax_asvgd._devices import Program, is_tracing, own_context
from blackjax_asvgd._frontends import (
    Positions,
    Problem,
    RowDensity,
    RowFunction,
    keeps_pointwise,
    room_for_a_draw,
)
from blackjax_asvgd._recipe import EXTERNAL, Found, Recipe, density_through
from blackjax_asvgd._result import Result, add_sample_stats, checked_sample_stats
from blackjax_asvgd._run import Run, Settings

USUAL_DRAWS = 1024  # that the deterministic sites must fit in memory for


class ModelTarget:
    """What :func:`from_model` and :func:`from_logdensity` return.

    Attributes
    ----------
    initial_position
        A position at which the log density is finite. For a model, it is a dict from
        the names of the latent sites to their unconstrained values.
    reparameterized
        What ``reparameterize`` did to which sites, or "none".
    gradient_evaluations
        Those that ``reparameterize`` took.
    """

    def __init__(
        self,
        positions: Positions,
        density: Callable[[Array], Array],
        values: Callable[[Array], Any],
        initial_position: Any,
        problem: Problem | None,
        is_x64: bool,
    ) -> None:
        self._positions, self._density, self._values = positions, density, values
        self._problem, self._is_x64 = problem, is_x64
        self._as_written = self
        self._found: Found | None = None
        self.initial_position = initial_position
        self.reparameterized, self.gradient_evaluations = "none", 0

    def logdensity_fn(self, position: Any) -> Array:
        """The log density of one position, with the Jacobians of all transforms."""
        return self._density(self._positions.ravel(position))

    def constrain(self, position: Any) -> Any:
        """One position as the model's own values. It can be traced.

        Those are the latent sites and the deterministic ones, as in a result, but
        without any that are drawn at random. For a plain log density it is a pytree.
        """
        return self._values(self._positions.ravel(position))

    def reparameterize(self, rng_key: Array | int) -> "ModelTarget":
        """The same posterior in conditional coordinates, for any sampler.

        The model's scales are found from its gradients. In the new target, the other
        parameters are about standard normal whatever the scales are, and so are the
        scales. Its positions have the shapes of this target's, but only its own
        ``constrain`` and ``to_inference_data`` can read them. If the model has no
        scales, the new target is like this one, and its ``reparameterized`` is "none".

        The search runs in Python, and cannot be traced. What it returns can be.

        Examples
        --------
        >>> import numpyro, numpyro.distributions as dist
        >>> from blackjax_asvgd import from_model
        >>> def model():
        ...     scale = numpyro.sample("scale", dist.LogNormal(0, 1))
        ...     numpyro.sample("effects", dist.Normal(np.zeros(5), scale))
        >>> target = from_model(model).reparameterize(0)
        >>> target.reparameterized
        'effects: standardised given scale'
        """
        if is_tracing() or self._problem is None:
            raise TypeError(
                "`reparameterize` searches in Python, so neither it nor the reading of "
                "its model can be under `jax.jit`, `jax.vmap` or `jax.grad`. Call both "
                "outside, once for each data set, and trace what they return."
            )
        problem, new = self._problem, copy(self._as_written)
        with own_context(), jax.enable_x64(self._is_x64):
            recipe = Recipe(problem.target, _external(rng_key, {}, USUAL_DRAWS), None)
            new._found = recipe.structure()
            new.gradient_evaluations = recipe.method.meter.cost.gradients
            if new._found is None:
                return new
            (conditional, mode), widths = new._found, new._found.widths

            def transform(z: Array) -> tuple[Array, Array]:
                position, log_jacobian = conditional.transform(mode + widths * z)
                log_jacobian += np.log(widths).sum()
                return position.astype(z.dtype), log_jacobian.astype(z.dtype)

            origin = np.zeros_like(problem.target.centre)
            density = density_through(problem.target, transform)
            new._density = RowDensity(density, origin.dtype).value
            to_model = RowFunction(Program(transform, origin), origin.dtype)
        new._values = lambda z: self._as_written._values(to_model(z)[0])
        new.initial_position = self._positions.unravel(origin)
        new.reparameterized = conditional.describe(problem.target.sites)
        return new

    def to_inference_data(
        self,
        rng_key: Array | int,
        particles: Any,
        check: bool = True,
        *,
        sample_stats: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        log_likelihood: bool | None = None,
    ) -> Result:
        """Any sampler's particles or draws as an ArviZ result, like ``sample``'s.

        Parameters
        ----------
        rng_key
            A JAX key or an integer, for the check and for any discrete sites.
        particles
            Like ``initial_position``, with a leading axis of draws, or with axes of
            chains and of draws. They are returned as they are, but constrained.
        check
            Whether to compare them with exact HMC moves that start from them, which
            takes 20,000 gradients or more. Without that the verdict is "unchecked".
        sample_stats
            The sampler's own statistics, such as ``{"diverging": info.is_divergent}``,
            with the particles' leading axes. An ``lp`` is stored as ``sampler_lp``,
            since the result's is that of the model.
        dims, coords, log_likelihood
            As for :func:`sample`.

        Warns
        -----
        ConvergenceWarning
            If the check finds that they may not be the posterior.
        """
        with own_context():
            if self._problem is None:
                raise TypeError(
                    "This model was read under `jax.jit` or `jax.vmap`. For a result, "
                    "read it again outside them, with one data set."
                )
            rows, leading = self._positions.rows_of(particles)
            check_distinct(np.concatenate(rows))
            stats = checked_sample_stats(sample_stats, leading)
            options: Options = {"dims": dims, "coords": coords, "progress_bar": False}
            count = rows[..., 0].size
            settings = replace(
                _external(rng_key, options, count), reparameterize=bool(check)
            )
            problem = _with_room(self._problem, count, log_likelihood)
            with jax.enable_x64(self._is_x64):
                fit = Fit(problem, settings, options)
                run = fit.adopt(self._to_model(rows), check, self._found)
                if self._found is not None:
                    run = run.report(reparameterized=self.reparameterized)
                elif self is self._as_written:
                    run = _with_the_remedy(run, fit, problem.target.sites)
                result = fit.result(run)
        add_sample_stats(result, stats)
        warn_of([*problem.pointwise_notes, *fit.notes], stacklevel=2)
        warn_of_verdict(result, stacklevel=2)
        return result

    def _to_model(self, rows: np.ndarray) -> np.ndarray:
        if (found := self._found) is None:
            return rows
        with np.errstate(all="ignore"):  # what is not finite is refused later
            return found.conditional.to_model(found.mode + found.widths * rows)[0]


def _external(rng_key: Array | int, options: Options, num_draws: int) -> Settings:
    settings = read_settings(rng_key, options)
    num_particles = -(-num_draws // settings.num_chains)
    return replace(settings, method=EXTERNAL, num_particles=num_particles)


def _with_the_remedy(run: Run, fit: Fit, sites: Sequence[str]) -> Run:
    """If the check has failed, and the model has conditional coordinates."""
    if run.verdict is None or run.verdict.label != "doubtful":
        return run
    if (found := fit.structure()) is None:
        return replace(run, cost=fit.meter.cost)
    details = (
        f"{run.verdict.details}\nThis model has scales, which make it hard for any "
        "sampler as it is written. Run yours on `target.reparameterize(rng_key)`, "
        f"which gives it easier coordinates ({found.conditional.describe(sites)})."
    )
    verdict = run.verdict._replace(details=details)
    return replace(run, cost=fit.meter.cost, verdict=verdict)


def _with_room(problem: Problem, num_draws: int, wanted: bool | None) -> Problem:
    """With the pointwise log-likelihood only if it is wanted for so many draws."""
    notes = [] if wanted is False else [*problem.pointwise_notes]
    terms = problem.pointwise.shapes.values() if problem.pointwise else ()
    room = room_for_a_draw(num_draws, problem.target.centre.dtype)
    is_kept = keeps_pointwise(wanted, sum(term.size for term in terms), room, notes)
    pointwise = problem.pointwise if is_kept else None
    return replace(problem, pointwise=pointwise, pointwise_notes=notes)
