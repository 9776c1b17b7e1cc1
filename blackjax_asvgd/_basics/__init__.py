"""Small tools that every other package uses."""

from blackjax_asvgd._basics.blocks import evenly, map_blocks, map_columns
from blackjax_asvgd._basics.densities import Evaluate, mark_failures
from blackjax_asvgd._basics.errors import brief
from blackjax_asvgd._basics.keys import draw_keys, example_keys, seed_words, wrap_keys
from blackjax_asvgd._basics.libraries import (
    UnsupportedVersionError,
    load_arviz,
    load_blackjax,
    naming_missing_internals,
    repair_numpyro,
)
from blackjax_asvgd._basics.loops import assign, choose, for_loop, while_loop
from blackjax_asvgd._basics.machine import check_memory, usable_cores
from blackjax_asvgd._basics.names import dotted, find_name
from blackjax_asvgd._basics.products import full_precision
from blackjax_asvgd._basics.pytrees import (
    as_cloud,
    as_position,
    check_distinct,
    flatten,
    namespace,
    unraveller,
)
from blackjax_asvgd._basics.threads import map_in_threads, map_rows
from blackjax_asvgd._basics.validation import (
    check_at_most,
    check_callable,
    check_count,
    check_positive,
    check_scalar_logdensity,
    float64_hint,
    is_real_number,
    is_traced,
    is_zero,
)
