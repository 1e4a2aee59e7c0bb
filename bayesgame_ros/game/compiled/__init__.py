"""A game as machine code and flat arrays, for the estimator, the rollouts and the simulation."""
