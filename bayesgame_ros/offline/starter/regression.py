"""The least squares fits of the starter. Each also fits a constant, such as that of gravity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.numerics import Array, Indices

JACKKNIFE_GROUPS = 8
"""The jackknife leaves out whole stretches of time, since neighbouring rows are correlated."""

TINY = 1e-300
"""This avoids a division by zero for a signal that never varies."""

_KEPT_SHARE = 0.95  # Of the rows. The rest may hold steps, spikes or a bump against a stop.
_TRIMMING_ROUNDS = 3  # The kept rows hardly change after so many.

# A coefficient is taken to be zero unless it exceeds both of these.
_STANDARD_ERRORS = 3.0
_SMALLEST_EFFECT = 0.03  # Its term's deviation over the target's.


class TrimmedFit(NamedTuple):
    rows: Indices
    """The rows that are no outliers."""
    explained: float
    """R² in those rows."""


class SparseFit(NamedTuple):
    coefficients: Array
    """These are zero for the regressors that were eliminated."""
    errors: Array
    """Their standard errors. An eliminated regressor keeps the one that it had last."""
    explained: float
    """R² in the rows that are no outliers."""


def adjusted_r_squared(target: Array, regressors: Sequence[Array]) -> float:
    """Return the share of the target's variance that a linear fit explains beyond chance.

    Rows with a NaN are left out.
    """
    design = np.column_stack([*regressors, np.ones(len(target))])
    is_complete = np.isfinite(design).all(axis=1) & np.isfinite(target)
    design = design[is_complete]
    target = target[is_complete]
    # The target's variance is not corrected for its mean, so one more is taken off here.
    degrees_of_freedom = len(target) - design.shape[1] - 1
    if degrees_of_freedom <= 0 or not target.var():
        return 0.0
    residual = target - design @ np.linalg.lstsq(design, target, rcond=None)[0]
    return float(1 - (residual @ residual / degrees_of_freedom) / target.var())


def fit_trimmed(regressors: Array, target: Array) -> TrimmedFit:
    """Fit by least trimmed squares. `regressors` has the shape (rows, regressors)."""
    rows = np.arange(len(target))
    for _ in range(_TRIMMING_ROUNDS):
        residual = target - regressors @ _least_squares(regressors[rows], target[rows])
        distance = np.abs(residual - np.median(residual))
        rows = np.flatnonzero(distance <= np.quantile(distance, _KEPT_SHARE))
    return TrimmedFit(rows=rows, explained=_r_squared(residual[rows], target[rows]))


def fit_sparse(regressors: Array, target: Array) -> SparseFit:
    """Fit without the outliers, and remove insignificant regressors by backward elimination."""
    rows = fit_trimmed(regressors, target).rows
    regressors = regressors[rows]
    target = target[rows]
    coefficients = np.zeros(regressors.shape[1])
    errors = np.zeros(regressors.shape[1])
    active = list(range(regressors.shape[1]))
    while active:
        design = regressors[:, active]
        fitted = _least_squares(design, target)
        errors[active] = _jackknife_errors(design, target)
        by_error = _STANDARD_ERRORS * errors[active]
        by_effect = _SMALLEST_EFFECT * target.std() / design.std(axis=0)
        significance = np.abs(fitted) / (np.maximum(by_error, by_effect) + TINY)
        if significance.min() >= 1:
            coefficients[active] = fitted
            break
        del active[int(significance.argmin())]
    explained = _r_squared(target - regressors @ coefficients, target)
    return SparseFit(coefficients=coefficients, errors=errors, explained=explained)


def _jackknife_errors(regressors: Array, target: Array) -> Array:
    """Return the coefficients' standard errors, from fits that each leave out one stretch."""
    groups = np.arange(len(target)) * JACKKNIFE_GROUPS // len(target)
    fits = [
        _least_squares(regressors[groups != group], target[groups != group])
        for group in range(JACKKNIFE_GROUPS)
    ]
    return np.asarray(np.sqrt((JACKKNIFE_GROUPS - 1) * np.var(fits, axis=0)))


def _least_squares(regressors: Array, target: Array) -> Array:
    """Return the coefficients without the constant."""
    centred = regressors - regressors.mean(axis=0)
    return np.asarray(np.linalg.lstsq(centred, target - target.mean(), rcond=None)[0])


def _r_squared(residual: Array, target: Array) -> float:
    return float(1 - residual.var() / (target.var() + TINY))
