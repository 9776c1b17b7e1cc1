"""Tracing programs, compiling them, and running them on devices."""

from blackjax_asvgd._devices.batched import Batched
from blackjax_asvgd._devices.blas import single_threaded_blas
from blackjax_asvgd._devices.derivatives import differentiate, differentiate_by_rows
from blackjax_asvgd._devices.executor import Compiled, leads, wait_for_processes
from blackjax_asvgd._devices.indices import check_indices, may_have_stray_index
from blackjax_asvgd._devices.program import (
    Program,
    is_on_a_mesh,
    is_tracing,
    off_the_mesh,
    own_context,
    tracing_lock,
)
