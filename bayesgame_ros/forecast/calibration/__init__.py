"""Stage 4: widens the envelope until reality leaves it at a rate of at most ε.

scoring.py compares each forecast with what then happens. From those errors, error_variance.py
finds the envelope's shape and conformal.py its scale, and widening.py applies both. status.py says
how far the result can be believed.
"""
