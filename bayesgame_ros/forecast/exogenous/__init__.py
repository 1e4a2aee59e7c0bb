"""Predicts the signals from outside the loop: the reference and the disturbances."""
