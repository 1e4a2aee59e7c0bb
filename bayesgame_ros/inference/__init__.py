"""From samples to posteriors: priors, the two estimators, and checks of their fit."""
