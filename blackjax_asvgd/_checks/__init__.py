"""Whether to trust draws, by measures that ASVGD did not optimise."""

from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._checks.diagnostics import Diagnostics, diagnose
from blackjax_asvgd._checks.discrepancy import discrepancy, kernel_stein_discrepancy
from blackjax_asvgd._checks.errors import Summary, worst_errors
from blackjax_asvgd._checks.findings import (
    MAX_DOUBTFUL,
    Tally,
    check_asked,
    check_drift,
    check_edges,
    check_mixing,
    check_moves,
    check_necks,
    check_rounding,
    is_settled,
    min_ess,
    turned_back,
)
from blackjax_asvgd._checks.joint import check_joint
from blackjax_asvgd._checks.modes import (
    are_images,
    check_borders,
    check_evidence,
    check_optima,
    check_search,
    check_weights,
    describe_modes,
    have_the_same_sizes,
)
from blackjax_asvgd._checks.moments import has_settled, noise_bound
from blackjax_asvgd._checks.reference import Reference
from blackjax_asvgd._checks.verdicts import (
    UNCHECKED,
    ConvergenceWarning,
    diverged,
    interrupted,
    verdict_on,
)
