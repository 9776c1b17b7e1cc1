"""The one place that knows NumPyro."""

import numpyro.infer  # noqa: F401

from blackjax_asvgd._basics import repair_numpyro

repair_numpyro()
