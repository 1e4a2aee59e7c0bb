"""Applies the correction and the calibrated scale to a forecast."""

from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast.calibration.error_variance import ErrorModel
from bayesgame_ros.forecast.calibration.motion import Motion
from bayesgame_ros.forecast.correction.combination import Correction
from bayesgame_ros.forecast.result import BAND_SIGMAS, Curves, Forecast
from bayesgame_ros.forecast.rollout.envelopes import MoveRollouts
from bayesgame_ros.numerics import Array

_TINY = 1e-30  # It gives the ratio 1 to two widths of zero.


class Reach(NamedTuple):
    """How far the envelope must reach from the mean: min(scale · σ, motion_scale · motion)."""

    scale: float
    motion: Motion | None
    """It is None until enough paths have been seen, and then sets no limit."""
    motion_scale: float

    def limit(self, mean: Array) -> Array:
        """Return the second term for a forecast with this mean: (times, signals) -> (signals,)."""
        if self.motion is None:
            return np.full(mean.shape[1], np.inf)
        return self.motion_scale * self.motion.reach_along(mean)


class CalibratedForecast(NamedTuple):
    """The defaults are those of a forecast that calibration has left as it was."""

    forecast: Forecast
    widening: float = 1.0
    """The envelope's width over that of the rollouts' own, as a geometric mean over the signals."""
    move_rollouts: MoveRollouts | None = None
    """It corrects a signal's rollouts, and spreads them as wide as the calibrated envelope."""


def widen_envelope(
    forecast: Forecast,
    correction: Correction,
    error_model: ErrorModel,
    reach: Reach,
    epsilon: float,
) -> CalibratedForecast:
    """Return the corrected forecast, with an envelope that encloses mean ± min(scale · σ, limit).

    σ is the standard deviation of the real errors, of the shape (times, signals), and the limit is
    a multiple of each signal's motion. The envelope also encloses the certified one, moved by the
    correction, so the certificate holds for rollouts that are moved alike. A correction that may
    narrow the rollouts narrows them to the limit too. The 95% band is widened in the same way,
    with a scale of at most 1.96.
    """
    certified = forecast.curves
    rollout_mean = Curves(*certified).mean
    mean = rollout_mean + correction.shift
    limit = reach.limit(mean)
    offsets = certified - rollout_mean
    spread_factor = correction.spread_factor
    if correction.shrinks_spread:
        certified_reach = np.abs(offsets).max(axis=0) + _TINY
        spread_factor = np.minimum(spread_factor, limit / certified_reach)
    corrected = Curves(*(mean + spread_factor * offsets))

    band_reach = np.minimum(min(BAND_SIGMAS, reach.scale) * error_model.std, limit)
    envelope_reach = np.minimum(reach.scale * error_model.std, limit)
    calibrated = Curves(
        mean=mean,
        lower=np.minimum(corrected.lower, mean - band_reach),
        upper=np.maximum(corrected.upper, mean + band_reach),
        envelope_lower=np.minimum(corrected.envelope_lower, mean - envelope_reach),
        envelope_upper=np.maximum(corrected.envelope_upper, mean + envelope_reach),
    )

    def move_rollouts(signal: int, rollouts: Array) -> Array:
        """Correct each rollout, and add a past residual of the size that calibration has added."""
        deviations = rollouts - rollout_mean[:, signal, None]
        moved = mean[:, signal, None] + spread_factor[:, signal, None] * deviations
        added_square = envelope_reach**2 - (_width(corrected) / 2) ** 2
        added_reach = np.sqrt(np.maximum(added_square[:, signal, None], 0))
        residuals = _bootstrap_residuals(error_model, signal, rollouts.shape[1], epsilon)
        return np.asarray(moved + added_reach * residuals)

    widths_before = _width(Curves(*certified)).sum(axis=0) + _TINY
    widths_after = _width(calibrated).sum(axis=0) + _TINY
    return CalibratedForecast(
        forecast=forecast.with_curves(np.array(calibrated)),
        widening=float(np.exp(np.log(widths_after / widths_before).mean())),
        move_rollouts=move_rollouts,
    )


def _width(curves: Curves) -> Array:
    return curves.envelope_upper - curves.envelope_lower


def _bootstrap_residuals(error_model: ErrorModel, signal: int, count: int, epsilon: float) -> Array:
    """Return past residuals of one signal, with either sign and repeated as needed: (times, count).

    They are scaled so that a share ε of the past forecasts passes 1 in some time and signal.
    """
    best_observed = np.flatnonzero(error_model.observed_share == error_model.observed_share.max())
    unit = float(np.quantile(error_model.scores[best_observed], 1 - epsilon)) or 1.0
    residuals = error_model.residuals[best_observed, :, signal] / unit
    both_signs = np.concatenate([residuals, -residuals])
    return both_signs[np.arange(count) % len(both_signs)].T
