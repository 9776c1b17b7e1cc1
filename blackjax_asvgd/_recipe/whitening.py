"""Whitening the clouds of a run."""

from typing import Any

from blackjax_asvgd._fitting import Whitening, estimate_whitening
from blackjax_asvgd._run import Cloud, Layout

WHITENING = Layout(Whitening, "shift", "scale", "basis", "stretch")


def whitening_of(cloud: Cloud, dtype: Any) -> Whitening:
    return rounded(estimate_whitening(cloud.position, cloud.gradient), dtype)


def rounded(whitening: Whitening, dtype: Any) -> Whitening:
    """To the model's dtype, so that host and device apply the same map."""
    return Whitening(*(array.astype(dtype).astype(float) for array in whitening))


def whiten(cloud: Cloud, whitening: Whitening) -> Cloud:
    return Cloud(
        whitening.to_white(cloud.position),
        cloud.logdensity.astype(float),
        whitening.gradient_to_white(cloud.gradient),
    )


def unwhiten(white: Cloud, whitening: Whitening) -> Cloud:
    return Cloud(
        whitening.to_position(white.position),
        white.logdensity.astype(float),
        whitening.gradient_to_position(white.gradient),
    )
