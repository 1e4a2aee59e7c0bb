"""Bayesian model averaging over a player's delay and habits. `average.average_models` does it."""
