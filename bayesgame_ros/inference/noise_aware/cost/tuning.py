"""The constants of the inversion, each with its reason. Tolerances are relative to Q."""

# The scale of the conditions
SMALLEST_COST_SHARE = 0.02
"""Near the origin Q vanishes, so each point's scale is at least this share of the mean one."""
SMALLEST_INPUT_GAIN_SHARE = 0.1
"""Likewise for the size of g, which may vanish at some points."""
UNSHARED_BASIS_ERROR = 0.1
"""This part of the bases' error is not common to the conditions at one point."""

# Their tolerance
EXACT_TOLERANCE = 1e-4
"""In a linear-quadratic game the conditions are exact. This only keeps the Hessian regular."""
LOOSEST_TOLERANCE = 0.1
TIGHTEST_TOLERANCE = 1e-3
TIGHTENING = 0.9
"""Other bases only approximate V. Their tolerance starts loose, and follows the residuals down by
at most this factor in each solve, so that few data cannot tighten it by chance."""
LOOSENING = 2.0
"""It grows by this factor in each solve in which the policies must be bent to meet it."""
FEWEST_FREE_CONDITIONS = 0.25
"""At least this share of the conditions counts as free of the fit, when residuals are averaged."""

# Gauss-Newton
BARRIER_POWER = 0.5
"""With R = 0 and V = 0 every policy is optimal. That spike holds no probability, but it would
attract the mode. So the search multiplies the prior by |R[k,k]| to this power."""
MOST_ITERATIONS = 8
"""Each solve starts from the last mode, and the next one goes on where this one stops."""
CONVERGED_STEP = 0.01
"""The search ends with a step whose squared length is this, in posterior deviations of W."""
SHORT_STEP_PER_WEIGHT = 0.25
"""After a step this short, exact conditions are nearly linear, and a chord step finishes it."""
