"""Stage 3: corrects the rollouts' mean by a model-free forecast.

That forecast counts as far as it has helped so far, or as far as the rollouts are too uncertain.
varx.py makes it, archive.py keeps the past forecasts, and combination.py weighs the two.
"""
