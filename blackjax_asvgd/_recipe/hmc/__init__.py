"""Exact moves: Hamiltonian Monte Carlo for a few walkers in lockstep."""
