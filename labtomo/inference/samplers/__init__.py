"""Markov chains on a posterior, and whether they have converged."""
