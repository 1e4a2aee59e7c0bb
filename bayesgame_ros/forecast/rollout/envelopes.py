"""What a set of rollouts certifies: an envelope, and the probability of crossing a bound."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast import certificates
from bayesgame_ros.forecast.options import ForecastOptions, count_rollouts
from bayesgame_ros.forecast.result import Forecast
from bayesgame_ros.forecast.rollout.simulator import Rollouts
from bayesgame_ros.forecast.rollout.statistics import (
    LOWER,
    MAXIMUM,
    MEAN,
    MINIMUM,
    UPPER,
    largest_deviations,
    summarise,
)
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.numerics import Array

MoveRollouts = Callable[[int, Array], Array]
"""It takes the index of a signal and its rollouts, (times, draws), and returns changed ones."""

_SINGLE_PRECISION = 3e-7  # Rollouts are stored with this relative rounding, so envelopes add it.
_TINY = 1e-30  # It gives a width to a signal that is zero in all rollouts.


class _Envelope(NamedTuple):
    """Each curve is (times, rows), like one of the rollouts."""

    summary: Array
    """The statistics that `summarise` returns."""
    lower: Array
    upper: Array
    epsilon: float


def certify_envelope(
    game: Game, rollouts: Rollouts, snapshot: Snapshot, options: ForecastOptions
) -> Forecast:
    """Return the rollouts' mean, their 95% band, and an envelope that the scenario bound certifies.

    If d of N independent rollouts fix the envelope, then with confidence 1 - β a fresh one leaves
    it with a probability of at most ε, where Σ_{i < d} C(N, i) εⁱ (1 - ε)^(N - i) ≤ β.
    """
    counts = count_rollouts(game, options)
    if options.envelope == "calibrated":
        envelope = _scaled_band(rollouts, counts.for_band, options.epsilon, options.beta)
    else:
        rows = counts.certified_signals
        if rollouts.reference_moves:
            rows += game.states  # The errors then differ from the states, and have bounds too.
        envelope = _minimum_and_maximum(rollouts, 2 * options.points * rows, options.beta)
    if envelope is None:
        envelope = _uncertified_start(rollouts)
    is_certified = envelope.epsilon < 1

    padding = _SINGLE_PRECISION * np.maximum(np.abs(envelope.lower), np.abs(envelope.upper))
    mean_and_band = envelope.summary[[MEAN, LOWER, UPPER]]
    curves = np.array([*mean_and_band, envelope.lower - padding, envelope.upper + padding])
    signals = curves[:, :, _signal_rows(rollouts)] + _signal_origins(rollouts)
    mean, lower, upper, envelope_lower, envelope_upper = signals
    return Forecast(
        stamp=snapshot.sample.stamp,
        posterior_stamp=min(posterior.stamp for posterior in snapshot.posteriors),
        times=np.arange(options.points, dtype=np.float64) * options.step,
        reference=rollouts.reference,
        mean=mean,
        lower=lower,
        upper=upper,
        envelope_lower=envelope_lower,
        envelope_upper=envelope_upper,
        certificate=options.envelope if is_certified else "none",
        certified=counts.certified_signals if is_certified else 0,
        epsilon=envelope.epsilon,
        beta=options.beta,
        rollouts=counts.for_certificate,
        invalid_share=float(rollouts.invalid.mean()),
        diverged_share=float(rollouts.diverged.mean()),
        crossing_probability=0.0,
        crossing_bound=0.0,
        errors=curves[:, :, : game.states],
    )


def crossing_probability(
    rollouts: Rollouts,
    bounds: Mapping[int, tuple[float, float]],
    beta: float,
    move: MoveRollouts | None = None,
) -> tuple[float, float]:
    """Return the share of the draws that fail or cross a bound, and its Clopper-Pearson bound."""
    rows = _signal_rows(rollouts)
    origins = _signal_origins(rollouts)
    stays_inside = np.ones(rollouts.survivors, dtype=bool)
    for signal, (low, high) in bounds.items():
        values = rollouts.paths[:, rows[signal], : rollouts.survivors].astype(float)
        values += origins[signal]
        if move:
            values = move(signal, values)
        stays_inside &= (values.min(axis=0) >= low) & (values.max(axis=0) <= high)
    draws = len(rollouts.invalid)
    crossed = draws - int(np.count_nonzero(stays_inside))
    return crossed / draws, certificates.violation_bound(draws, crossed + 1, beta)


def _minimum_and_maximum(rollouts: Rollouts, support: int, beta: float) -> _Envelope | None:
    """Return the paper's envelope, which just encloses all rollouts, or None if all failed."""
    if not rollouts.survivors:
        return None
    draws = len(rollouts.invalid)
    epsilon = certificates.bound_with_failures(draws, support, draws - rollouts.survivors, beta)
    summary = summarise(rollouts.paths, rollouts.survivors)
    return _Envelope(summary, lower=summary[MINIMUM], upper=summary[MAXIMUM], epsilon=epsilon)


def _scaled_band(
    rollouts: Rollouts, band_draws: int, epsilon: float, beta: float
) -> _Envelope | None:
    """Return the 95% band of the first `band_draws`, scaled to hold nearly all of the others.

    The scale is the d-th largest deviation among those others, so d is the support however many
    times and signals there are. The result is None if too few draws are left.
    """
    failed = rollouts.invalid | rollouts.diverged
    band_survivors = band_draws - int(np.count_nonzero(failed[:band_draws]))
    draws = len(failed) - band_draws
    survivors = rollouts.survivors - band_survivors
    failures = draws - survivors

    rank = certificates.support_allowed(draws, epsilon, beta)
    if failures < rank:
        rank -= failures  # The failed draws count as the largest deviations.
    else:
        epsilon = certificates.bound_with_failures(draws, rank, failures, beta)
    if not band_survivors or survivors < rank:
        return None

    summary = summarise(rollouts.paths, band_survivors)
    centre = (summary[UPPER] + summary[LOWER]) / 2
    half_width = (summary[UPPER] - summary[LOWER]) / 2 + _SINGLE_PRECISION * np.abs(centre) + _TINY
    deviations = largest_deviations(
        rollouts.paths, band_survivors, rollouts.survivors, centre, half_width
    )
    reach = np.sort(deviations)[-rank] * half_width
    return _Envelope(summary, lower=centre - reach, upper=centre + reach, epsilon=epsilon)


def _uncertified_start(rollouts: Rollouts) -> _Envelope:
    """Return curves that stay at the start, with ε = 1, for when nothing can be said."""
    points, rows, _ = rollouts.paths.shape
    states = len(rollouts.start)
    curve = np.zeros((points, rows))
    curve[:, :states] = rollouts.start
    if rollouts.reference_moves:
        curve[:, -states:] = rollouts.start
    return _Envelope(np.array([curve] * (MAXIMUM + 1)), lower=curve, upper=curve, epsilon=1.0)


def _signal_rows(rollouts: Rollouts) -> list[int]:
    """Return the row of the paths for each signal of a forecast: the states, then the inputs."""
    rows = list(range(rollouts.paths.shape[1]))
    if not rollouts.reference_moves:
        return rows
    states = len(rollouts.start)
    return rows[-states:] + rows[states:-states]


def _signal_origins(rollouts: Rollouts) -> Array:
    """Return what must be added to those rows: the reference for a state, and zero for an input."""
    origins = np.zeros(len(_signal_rows(rollouts)))
    origins[: len(rollouts.reference)] = rollouts.reference
    return origins
