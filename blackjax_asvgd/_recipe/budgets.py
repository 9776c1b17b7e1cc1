"""What a run may spend, in gradients. A run that ends early spends less."""

# For one mode's walkers and polish together. It is about what NUTS spends on a
# hierarchical model, so precision is not worth more.
MODE = 280_000
# The rest is the polish's, even if the walkers go on for a verdict.
WALKERS = MODE * 7 // 8
# For a dense whitening, on which the polish of many correlated parameters depends.
DENSE_WHITENING = 100_000
# For the masses of all modes together.
WEIGHING = 300_000

# These three grow with `search_effort`. On a rugged density the search goes on without
# news for the first. With news it goes on for the second.
RUGGED_SEARCH, SEARCH = 60_000, 1_000_000
# No further mode gets walkers once the whole run has spent this.
ALL_MODES = 4 * SEARCH

# These count gradients in a row, which no width of hardware can shorten. Precision is
# worth the first. A verdict is worth the second, but only if it is within reach: that
# is judged once the third has been spent. With the search before the walkers and the
# test of other hills after them, the first makes a run of about 5,000.
IN_A_ROW, IN_A_ROW_FOR_A_VERDICT, IN_A_ROW_BEFORE_GIVING_UP = 3600, 16_000, 3000
# The last two are for each so many effective draws of the user's `min_ess`.
ESS_FOR_A_BUDGET = 100
