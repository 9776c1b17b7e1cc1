"""The coordinates that the walkers move in."""
