"""The step as explicit sums over particles, with either form of Q."""

from functools import partial

import jax
import numpy as np


@partial(jax.jit, static_argnums=0)
def at_all_pairs(kernel_at, cloud):
    """The kernel, and its gradient in each argument."""
    kernel = kernel_at(cloud)
    return [
        jax.vmap(jax.vmap(fn, (None, 0)), (0, None))(cloud, cloud)
        for fn in (kernel, jax.grad(kernel, 0), jax.grad(kernel, 1))
    ]


def reference_step(state, grad_fn, kernel_at, step_size, eps, rule, form, printed=None):
    """``printed`` names one of the printed algorithm's errors to put back in."""
    x, y, counts, last_speeds, last_v = state
    n, h = len(x), np.sqrt(step_size)
    x = x + h * y
    k, d1, d2 = map(np.asarray, at_all_pairs(kernel_at, x))
    g = grad_fn(x)
    ridge = eps if printed == "ridge" else n * eps
    v = n * np.linalg.solve(k + ridge * np.eye(n), y)
    other_v = last_v if printed == "index" else v

    repulsion, q = d2.sum(axis=1) / n, np.zeros_like(x)
    if form == "paper":
        for i, j, m in np.ndindex(n, n, n):
            bracket = k[j, m] * d2[i, j] + k[i, m] * d1[i, j] - k[i, j] * d2[m, j]
            q[i] += (v[m] @ other_v[j]) * bracket / n**2
    elif form:
        b = np.zeros_like(x)
        for i, j in np.ndindex(n, n):
            q[i] += (d1[i, j] @ y[i] + d2[i, j] @ y[j]) * v[j] / n
            b[i] += (v[i] @ v[j]) * d1[i, j] / n
        q -= (k / n + eps * np.eye(n)) @ b
    if printed == "half":
        repulsion, q = repulsion / 2, q / 2
    phi = k @ g / n + repulsion
    if printed == "drift":
        phi = -phi

    speeds = np.linalg.norm(y, axis=1)
    if "beta" in rule:
        alpha = np.full(n, rule["beta"])
    else:
        uphill = np.sum(v * phi) < 0
        if printed == "restart":
            uphill = np.sum(v * (-k @ g + (k - np.diag(k.sum(axis=1))) @ x)) < 0
        slowed = speeds < last_speeds
        restart = (slowed & rule["speed"]) | (uphill & rule["gradient"])
        counts = np.where(restart, 1, counts + 1)
        alpha = (counts - 1) / (counts + 2)
    return x, alpha[:, None] * y + h * (phi + q), counts, speeds, v


def reference_run(cloud, num_steps, *args, **kwargs):
    zeros = np.zeros_like(cloud)
    state = cloud, zeros, np.ones(len(cloud), int), zeros[:, 0], zeros
    states = []
    for _ in range(num_steps):
        state = reference_step(state, *args, **kwargs)
        states.append(state)
    return [np.stack(field) for field in zip(*states, strict=True)]
