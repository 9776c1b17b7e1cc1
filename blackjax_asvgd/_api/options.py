"""The options that ``sample``, ``sample_logdensity`` and ``compare`` share."""

import difflib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import (
    check_at_most,
    check_count,
    check_positive,
    is_real_number,
    seed_words,
)
from blackjax_asvgd._devices import Program
from blackjax_asvgd._recipe import METHODS, is_cheap
from blackjax_asvgd._run import Settings

_MIN_PARTICLES = 4  # the fewest that ArviZ diagnoses
_FEW_PARTICLES, _MANY_PARTICLES = 256, 512  # in each chain; see `_default_particles`
# ASVGD wants 8 particles for each dimension. Beyond this range they take much memory.
_DIMENSIONS_FOR_MANY = range(33, 513)
# The run's time grows in step with these, and at these values is hours for most models.
_LIMITS = {"min_ess": 1_000_000, "search_effort": 1000}

# Other samplers' options, by what to do here.
_HABITS = {
    "Use `num_particles`, the number of draws in each chain.": (
        "draws samples num_samples num_draws n_samples iter iter_sampling"
    ),
    "Use `num_chains`.": "chains nchains n_chains",
    "None is needed: the warm-up ends by itself.": (
        "tune warmup num_warmup iter_warmup burn_in burnin discard_tuned_samples"
    ),
    "None is needed: the steps are tuned, and shortened where moves diverge.": (
        "target_accept target_accept_prob adapt_delta max_treedepth max_tree_depth "
        "dense_mass step nuts nuts_sampler"
    ),
    "None is needed: all cores are used.": "cores chain_method",
    "None is needed: the draws are nearly independent.": "thin thinning",
    "Pass the seed as the first argument, `rng_key`.": "random_seed seed key rng",
    "Use `initial_values`.": "initvals init inits init_params start",
    "Use `progress_bar`.": "progressbar",
    "None is needed: the result is ArviZ's, with the log-likelihood.": (
        "return_inferencedata idata_kwargs"
    ),
}


class Options(TypedDict, total=False):
    """See :func:`blackjax_asvgd.sample` for their meanings and defaults."""

    method: str
    num_particles: int | None
    num_chains: int
    num_steps: int | None
    step_size: float | None
    refresh: bool
    reparameterize: bool
    search_effort: float
    relabel: bool | None
    log_evidence: bool
    min_ess: float | None
    friction: float
    mass: float
    record_every: int | None
    mesh: Mesh | None
    checkpoint: str | os.PathLike[str] | None
    warm_start: str | os.PathLike[str] | None
    var_names: Sequence[str] | None
    progress_bar: bool
    dims: Mapping[str, Sequence[str]] | None
    coords: Mapping[str, Any] | None


def read_settings(
    rng_key: Any,
    options: Options,
    density: Program | None = None,
    cloud: np.ndarray | None = None,
) -> Settings:
    """Check the options. The density or a user's first cloud sets the size."""
    if unknown := [name for name in options if name not in Options.__optional_keys__]:
        raise TypeError(" ".join(map(_on_an_unknown_option, unknown)))
    method = options.get("method", "asvgd")
    if method not in METHODS:
        raise ValueError(
            f"`method` is {method!r}, which is unknown. Use one of {METHODS}."
        )
    given = {name: value for name, value in options.items() if value is not None}
    values = {n: _checked(n, given[n]) for n in given if hasattr(Settings, n)}
    settings = Settings(seed_words(rng_key), **values)
    num_chains = settings.num_chains
    default = _default_particles(density) if cloud is None else len(cloud) // num_chains
    num_particles = values.get("num_particles", default)
    check_count("num_particles", num_particles, _MIN_PARTICLES)
    if cloud is not None and len(cloud) / num_particles not in (1, num_chains):
        raise ValueError(
            f"The start has {len(cloud)} particles, but there are {num_chains} chains "
            f"of {num_particles}. Give enough for one chain or for all, or change "
            "`num_particles` or `num_chains`."
        )
    _check_mesh(options.get("mesh"), num_particles)
    _check_checkpoint(options.get("checkpoint"))
    _check_warm_start(options.get("warm_start"), options.get("checkpoint"))
    return replace(settings, num_particles=int(num_particles))


def _on_an_unknown_option(name: str) -> str:
    known = sorted(Options.__optional_keys__)
    guesses = difflib.get_close_matches(name, known, 1) or known
    remedies = (text for text, names in _HABITS.items() if name in names.split())
    remedy = next(remedies, f"Try `{'`, `'.join(guesses)}`.")
    return f"There is no option `{name}`. {remedy}"


def _checked(name: str, value: Any) -> Any:
    """In a type that JSON can store."""
    if name in ("num_chains", "num_steps", "record_every"):
        check_count(name, value)
        return int(value)
    if name in ("refresh", "reparameterize", "relabel", "log_evidence"):
        return bool(value)
    if name in ("method", "num_particles"):
        return value
    if name == "search_effort" and not (is_real_number(value) and value >= 1):
        raise ValueError(
            f"`search_effort` is {value!r}, but it multiplies the search for modes. "
            "Pass a number of at least 1, such as 4."
        )
    check_positive(name, value, "4000" if name == "min_ess" else "0.1")
    check_at_most(name, value, _LIMITS.get(name, np.inf))
    return float(value)


def _default_particles(density: Program | None) -> int:
    """More where they cost little, and where ASVGD, which wants 8 d, needs them."""
    if density is None:
        return _FEW_PARTICLES
    _, gradient = density.shapes
    if is_cheap(density) or gradient.size in _DIMENSIONS_FOR_MANY:
        return _MANY_PARTICLES
    return _FEW_PARTICLES


def _check_mesh(mesh: Any, num_particles: int) -> None:
    if mesh is None:
        return
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` is {mesh!r}. Pass a `jax.sharding.Mesh`, for example "
            "`Mesh(jax.devices(), 'particles')`."
        )
    if num_particles % mesh.size:
        raise ValueError(
            f"`num_particles` is {num_particles}, which {mesh.size} devices cannot "
            f"share evenly. Pass {num_particles + -num_particles % mesh.size}."
        )


def _check_checkpoint(path: Any) -> None:
    if path is not None and (Path(path).is_dir() or not Path(path).parent.is_dir()):
        raise ValueError(
            f"`checkpoint` is {str(path)!r}, where no file can be written. Pass the "
            "path of a file in a folder that exists."
        )


def _check_warm_start(path: Any, checkpoint: Any) -> None:
    if path is None:
        return
    if not (isinstance(path, str | os.PathLike) and Path(path).is_file()):
        raise ValueError(
            f"`warm_start` is {str(path)!r}, which is not a file. Pass the path that "
            "an earlier run of this model had as its `checkpoint`."
        )
    if checkpoint and Path(checkpoint).exists() and Path(checkpoint).samefile(path):
        raise ValueError(
            "`warm_start` is only read, so it cannot be the `checkpoint` too. Pass "
            "another `checkpoint` path."
        )
