"""A run as an ArviZ result."""

from blackjax_asvgd._result.assembly import assemble
from blackjax_asvgd._result.containers import (
    DRAW_DIMS,
    Result,
    build,
    groups_of,
    pooled_draws,
)
from blackjax_asvgd._result.groups import Groups, checked_labels
from blackjax_asvgd._result.labels import constant_dataset
from blackjax_asvgd._result.predictions import (
    fitted_from,
    inherited_labels,
    like_the_posterior,
    predictive_group,
)
from blackjax_asvgd._result.statistics import add_sample_stats, checked_sample_stats
