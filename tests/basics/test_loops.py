"""Code that is written once does the same in NumPy and in JAX."""

import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_asvgd._basics import (
    assign,
    choose,
    for_loop,
    map_blocks,
    map_rows,
    while_loop,
)


@pytest.mark.parametrize("xp", [np, jnp])
def test_the_steps_of_collatz_from_27(xp):
    def step(carry):
        n, count = carry
        return choose(xp, n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1), count + 1

    assert while_loop(xp, lambda carry: carry[0] > 1, step, (27, 0))[1] == 111


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_loop_fills_an_array(xp):
    squares = for_loop(xp, 4, lambda n, x: assign(x, n, n**2), xp.zeros(4, int))
    assert squares.tolist() == [0, 1, 4, 9]


@pytest.mark.parametrize("size", [1, 3, 7, 8])
def test_blocks_and_batches_keep_the_rows_in_order(size):
    rows = np.arange(14.0).reshape(7, 2)
    (in_threads,) = map_rows(lambda x: [x.sum(axis=1)], [rows], size, True)
    in_blocks = map_blocks(lambda x: x.sum(axis=1), size, jnp.asarray(rows))
    assert in_threads.tolist() == in_blocks.tolist() == rows.sum(axis=1).tolist()
