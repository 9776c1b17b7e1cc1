"""The walkers of one mode: their warm-up, and then their sampling."""
