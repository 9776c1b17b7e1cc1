"""Damping rules: the share alpha of its momentum that each particle keeps."""

from blackjax_asvgd._algorithm import constant, restart

__all__ = ["constant", "restart"]
