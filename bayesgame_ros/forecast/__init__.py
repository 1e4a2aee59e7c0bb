"""Turns the players' posteriors into forecasts of the states, the inputs and the tracking errors.

Start at `Predictor._make_forecast` in predictor.py, which is the whole method on one screen. Each
of its four stages has a folder:

    exogenous/     1. Extrapolates the reference and the disturbances by autoregression.
    rollout/       2. Simulates draws from the posterior, and certifies an envelope around them.
    correction/    3. Combines their mean with the forecast of a model-free VARX.
    calibration/   4. Widens the envelope by adaptive conformal calibration.

A `Forecaster` runs stage 2 alone. With the envelope `scenario`, that is the forecast of the paper
(Bianchin, Lefringhausen and Hirche, arXiv:2601.05087). worker.py runs a `Predictor` on a thread of
its own. docs/forecasts.md follows the same steps.
"""
