"""The one place that knows PyMC, PyTensor and Bambi."""

import importlib

import jax


def _load_jax_back_end() -> None:
    """PyTensor's sets JAX's precision for the whole process as it is imported."""
    before = jax.enable_x64.get_global()
    try:
        importlib.import_module("pytensor.link.jax.dispatch")
    finally:
        jax.config.update("jax_enable_x64", before)


_load_jax_back_end()
