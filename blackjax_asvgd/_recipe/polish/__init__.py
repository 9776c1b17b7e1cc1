"""ASVGD takes the Monte Carlo noise out of the walkers' draws."""
