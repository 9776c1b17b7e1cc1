"""The one place that knows NumPyro."""

import numpyro.infer

from blackjax_asvgd._basics import repair_numpyro

repair_numpyro()
