"""Whether to trust draws, by measures that ASVGD did not optimise."""

from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._checks.discrepancy import discrepancy, kernel_stein_discrepancy
from blackjax_asvgd._checks.errors import Summary, worst_errors
from blackjax_asvgd._checks.findings import (
    Tally,
    check_chains,
    check_drift,
    check_moves,
    check_optima,
    check_rounding,
    not_settled,
)
from blackjax_asvgd._checks.moments import (
    Moments,
    drift,
    has_settled,
    noise_bound,
    standard_errors,
)
from blackjax_asvgd._checks.reference import Reference
from blackjax_asvgd._checks.verdicts import (
    ConvergenceWarning,
    diverged,
    interrupted,
    verdict_on,
)

__all__ = [
    "Columns",
    "ConvergenceWarning",
    "Moments",
    "Reference",
    "Summary",
    "Tally",
    "check_chains",
    "check_drift",
    "check_moves",
    "check_optima",
    "check_rounding",
    "discrepancy",
    "diverged",
    "drift",
    "has_settled",
    "interrupted",
    "kernel_stein_discrepancy",
    "noise_bound",
    "not_settled",
    "standard_errors",
    "verdict_on",
    "worst_errors",
]
