"""Stage 3: corrects the rollouts' mean by a model-free forecast, as far as that has helped so far.

varx.py makes that forecast, archive.py keeps the past ones, and combination.py weighs the two.
"""
