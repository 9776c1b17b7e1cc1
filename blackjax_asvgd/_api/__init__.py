"""The public calls, which put the other packages together."""

from blackjax_asvgd._api.compare import Report, compare
from blackjax_asvgd._api.log_prior import add_log_prior
from blackjax_asvgd._api.predictive import (
    add_posterior_predictive,
    add_prior_predictive,
)
from blackjax_asvgd._api.reading import from_logdensity, from_model
from blackjax_asvgd._api.refit import refit_wrapper
from blackjax_asvgd._api.sample import sample, sample_logdensity
