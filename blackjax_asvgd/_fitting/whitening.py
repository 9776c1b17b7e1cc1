"""An affine change of variables that makes the target roughly a standard normal.

``sample`` estimates it in NumPy: that needs no compiling, and it has double precision
whatever JAX's setting is. The adaptive kernel runs the same code in JAX.
"""

from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import full_precision, namespace

# Beyond these, applying a whitening would take longer than most models' gradients.
_MAX_DENSE_DIMENSION = 256
_MAX_LOW_RANK = 64
# One estimate widens a direction at most 100 times, so that flat ones stay finite.
_MIN_CURVATURE = 1e-8
_MAX_SCALE = 1e15  # whose square float32 can still hold
_MIN_GRAIN = 1e-14  # relative differences below this are rounding error


class Whitening(NamedTuple):
    """The map ``x = shift + scale * M z``, from white coordinates z to positions x.

    M is symmetric. It multiplies each column of the orthonormal d x r ``basis`` by its
    ``stretch``, and leaves other directions alone. With r = d it is dense.
    """

    shift: Any
    scale: Any
    basis: Any
    stretch: Any

    def to_position(self, white: Any) -> Any:
        """z to x, for one point or an array of rows."""
        return self.shift + self.scale * _mix(white, self.basis, self.stretch)

    def to_white(self, position: Any) -> Any:
        """x to z."""
        return _mix((position - self.shift) / self.scale, self.basis, 1 / self.stretch)

    def gradient_to_white(self, gradient: Any) -> Any:
        """A gradient with respect to x, as one with respect to z."""
        return _mix(gradient * self.scale, self.basis, self.stretch)

    def gradient_to_position(self, gradient: Any) -> Any:
        """A gradient with respect to z, as one with respect to x."""
        return _mix(gradient, self.basis, 1 / self.stretch) / self.scale

    def log_volume(self) -> Any:
        """The log determinant of the map from z to x."""
        xp = namespace(self.scale)
        return xp.log(self.scale).sum() + xp.log(self.stretch).sum()


def estimate_whitening(particles: Any, gradients: Any) -> Whitening:
    """Whiten by the geometric mean of ``Cov(particles)`` and ``Cov(gradients)^-1``.

    For a Gaussian target that is the target's covariance, wherever the cloud is and
    however wide. It is dense up to 256 dimensions, given two particles for each, and
    low-rank plus diagonal beyond. This function cannot be traced.

    Parameters
    ----------
    particles, gradients
        N x d positions, and the log density's gradients there. With a further leading
        axis of chains, each chain is centred on its own mean.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(50, 2))
    >>> whitening = estimate_whitening(x, -x / np.array([100.0, 0.01]))
    >>> whitening.scale.round(3)
    array([10. ,  0.1])
    """
    shape = np.shape(particles)
    if shape != np.shape(gradients) or len(shape) < 2 or shape[-2] < 2:
        raise ValueError(
            f"`particles` has shape {shape} and `gradients` {np.shape(gradients)}. "
            "Pass two N x d arrays, with N at least 2."
        )
    if not (np.isfinite(particles).all() and np.isfinite(gradients).all()):
        raise ValueError(
            "`particles` or `gradients` holds NaN or infinity. Leave those rows out, "
            "or lower the step size if the cloud has diverged."
        )
    return damped_whitening(np.asarray(particles), np.asarray(gradients), rate=1.0)


def padded(whitening: Whitening, rank: int) -> Whitening:
    """The same map, in the shapes of a higher rank."""
    extra = rank - len(whitening.stretch)
    return whitening._replace(
        basis=np.pad(whitening.basis, ((0, 0), (0, extra))),
        stretch=np.pad(whitening.stretch, (0, extra), constant_values=1),
    )


def damped_whitening(
    particles: Any, gradients: Any, rate: Any, rank: int | None = None
) -> Whitening:
    """As ``geometric_mean``, but not led by a few huge gradients."""
    if isinstance(particles, np.ndarray):
        particles, gradients = particles.astype(float), np.asarray(gradients, float)
    return geometric_mean(particles, _clip_outliers(particles, gradients), rate, rank)


def geometric_mean(
    particles: Any, gradients: Any, rate: Any = 1.0, rank: int | None = None
) -> Whitening:
    """Go ``rate`` of the way from the cloud's own covariance to the estimate."""
    xp, dimension = namespace(particles), particles.shape[-1]
    grain = max(_MIN_GRAIN, float(xp.finfo(particles.dtype).eps))
    x, g = (
        (array - array.mean(axis=-2, keepdims=True)).reshape(-1, dimension)
        for array in (particles, gradients)
    )
    shift = particles.reshape(-1, dimension).mean(axis=0)
    spread = xp.maximum(x.std(axis=0), grain * xp.abs(shift) + 1e-30)
    scale = spread * _growth((spread * g.std(axis=0)) ** 2, rate)
    scale = xp.minimum(scale, _MAX_SCALE)
    x, g = x / scale, g * scale

    rank = whitening_rank(dimension, len(x)) if rank is None else rank
    basis = xp.eye(dimension, rank, dtype=x.dtype)
    if rank == 0:
        return Whitening(shift, scale, basis, scale[:0])
    if rank < dimension:
        # Along an axis with an sd of s, x + g is (1 - 1 / s^2) x. So it shows the wide
        # and the stiff ones, without the chance correlations that x and g each have.
        basis = top_directions(x + g, rank)
    x, g = x @ basis, g @ basis

    # With A = Cov(x) = R R', the mean is R (R' Cov(g) R)^(-1/2) R'.
    variances, axes = xp.linalg.eigh(x.T @ x / len(x))
    root = axes * xp.sqrt(xp.maximum(variances, grain * variances.max(initial=1e-20)))
    pulled = g @ root
    curvatures, axes = xp.linalg.eigh(pulled.T @ pulled / len(x))
    axes, stretch, _ = xp.linalg.svd(root @ axes * _growth(curvatures, rate))
    return Whitening(shift, scale, basis @ axes, stretch)


def whitening_rank(dimension: int, num_particles: float) -> int:
    if dimension <= min(num_particles / 2, _MAX_DENSE_DIMENSION):
        return dimension
    return 2 * int(min(_MAX_LOW_RANK, num_particles / 4) / 2)


def top_directions(rows: Any, count: int) -> Any:
    """About the ``count`` leading principal axes of centred rows, as columns."""
    directions = rows[:count].T
    for _ in range(4):
        directions = namespace(rows).linalg.qr(rows.T @ (rows @ directions))[0]
    return directions


def _mix(vectors: Any, basis: Any, factors: Any) -> Any:
    if len(factors) == 0:
        return vectors
    if isinstance(vectors, np.ndarray) and isinstance(basis, np.ndarray):
        # For many rows and a high rank, it is quicker to form the matrix first.
        rows = vectors.reshape(-1, len(basis))
        mixed = np.linalg.multi_dot([rows, basis * (factors - 1), basis.T])
        mixed += rows
        return mixed.reshape(vectors.shape)
    with full_precision():
        return vectors + (vectors @ basis * (factors - 1)) @ basis.T


def _growth(curvature: Any, rate: Any) -> Any:
    """By how much to widen, given Var(x) Var(gradient), which is 1 at the target."""
    return namespace(curvature).maximum(curvature, _MIN_CURVATURE) ** (-rate / 4)


def _clip_outliers(particles: Any, gradients: Any) -> Any:
    """Shorten the few huge gradients that would otherwise set the whole scale."""
    xp = namespace(gradients)
    centred = gradients - xp.median(gradients, axis=-2, keepdims=True)
    norms = xp.linalg.norm(centred * particles.std(axis=-2, keepdims=True), axis=-1)
    limit = 4 * xp.quantile(norms, 0.9) + xp.finfo(norms.dtype).tiny
    return centred * (limit / xp.maximum(norms, limit))[..., None]
