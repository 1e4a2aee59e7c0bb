"""Stage 1: extrapolates the signals from outside the loop, the reference and the disturbances.

Its entry point is `extrapolate_exogenous` in extrapolation.py.
"""
