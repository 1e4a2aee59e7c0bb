"""Stage 4: widens the envelope until reality leaves it at a rate of at most ε.

scoring.py compares each forecast with what then happens. From those errors, error_variance.py
finds the envelope's shape and conformal.py its scale. motion.py finds how wide it ever needs to be,
and widening.py applies all three. status.py says how far the result can be believed.
"""
