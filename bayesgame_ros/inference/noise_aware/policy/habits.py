"""Weighs the explanations of a player's input: with and without each habit, at each delay.

Some cannot be told apart without a probing input. The most probable one gives the estimate, and
the covariance is the second moment of all of them about it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.game.habits import LONGEST_DELAY
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.cost.validity import Validity, log_validity
from bayesgame_ros.inference.noise_aware.policy.behaviour import (
    EXPLANATIONS,
    FEEDFORWARD,
    OFFSET,
    Evidence,
    explain,
    free_habits,
    is_possible,
    mean_square,
    regression_at,
    scale_for,
)
from bayesgame_ros.inference.noise_aware.policy.moments import need_column, output_column
from bayesgame_ros.inference.noise_aware.policy.regression import Fitted, Scale, badness
from bayesgame_ros.inference.noise_aware.windowing.past import LAGS
from bayesgame_ros.numerics import Array, copy_into, inverse

_ODDS = 0.5  # The prior odds that a habit is there.
_TYPICAL_DELAY = 0.25  # Seconds; the mean of the exponential prior on a delay that is there.
_GRID, _MOST_NODES = 13, 32
_COARSEST = 0.2  # An interval of delays is halved while it may hold this share of their weight ...
_NEGLIGIBLE = 5e-3  # ... and this share of all.
_RESOLUTION = 1e-3  # The share of the need that uneven sampling leaves in doubt.
_HOPELESS = 30.0  # An explanation is not fitted if even all habits leave it e^this less likely.


class Delays(NamedTuple):
    """The delays that were tried, in rising order."""

    seconds: Array
    log_evidence: Array
    shares: Array
    """(delays, outputs, explanations): each explanation's probability at that delay."""


@lean
def weigh_habits(evidence: Evidence, validity: Validity, critical: Array, probed: bool) -> None:
    """`critical` holds the values of χ² beyond which the bands widen, by degrees of freedom."""
    _weigh(evidence, validity, critical, probed)  # The arrays come without reference counts.


@compiled
def _weigh(evidence: Evidence, validity: Validity, critical: Array, probed: bool) -> None:
    grid = _first_delays(evidence)
    scales, least_badness = _survey(evidence, grid, critical, probed)
    delays = _try_delays(evidence, validity, scales, grid, least_badness)
    weights = _weigh_delays(evidence, delays)
    for k in range(len(scales)):
        _choose_explanation(evidence, delays, weights, k)
        _add_up_rivals(evidence, delays, weights, k, scale_for(evidence, k, scales[k].needed, 0.0))


@compiled
def _first_delays(evidence: Evidence) -> Array:
    """An even grid, and the last estimate, around which the evidence may be too sharp for it."""
    if not math.isnan(evidence.assumed.delay):
        return np.full(1, evidence.assumed.delay)
    reach = min(LONGEST_DELAY, (evidence.assumed.shape.depth - LAGS) * evidence.clock[0]["period"])
    last = evidence.behaviour.delay[0]["estimate"]
    grid, count = np.zeros(_GRID + 1), 1
    for k in range(1, _GRID if reach else 0):
        delay = reach * k / (_GRID - 1)
        if grid[count - 1] < last < delay:
            grid[count], count = last, count + 1
        grid[count], count = delay, count + 1
    return grid[:count]


@compiled
def _survey(
    evidence: Evidence, grid: Array, critical: Array, probed: bool
) -> tuple[list[Scale], Array]:
    """Each output's scale, and each delay's least J, from quick fits on the grid.

    A right explanation needs no more variance than the best one. But without a probe, feedforward
    can mimic the plant's inverse, so then only the best one without feedforward sets that bound.
    """
    scales, least_badness, quick = [], np.zeros(len(grid)), Scale(math.inf, 1.0, 0.0)
    variance, misfit = np.empty(len(grid)), np.empty(len(grid))
    for k in range(evidence.assumed.shape.outputs):
        noise, habits = evidence.behaviour.noise[k], free_habits(evidence.assumed, k)
        needed = best = math.inf
        for node, delay in enumerate(grid):
            regression = regression_at(evidence, k, delay)
            fitted = explain(evidence, regression, k, habits, quick)
            variance[node], misfit[node] = fitted.variance, fitted.misfit
            if fitted.variance < needed and habits & FEEDFORWARD and not probed:
                fitted = explain(evidence, regression, k, habits & ~FEEDFORWARD, quick)
            needed = min(needed, fitted.variance)
        for node in range(len(grid)):
            best = min(best, misfit[node] / min(variance[node], needed))
        free = max(evidence.projection.counts[0]["all"] - round(noise["settled"]), 1)
        noise["excess"] = max(1.0, best / critical[free])
        scales.append(scale_for(evidence, k, needed, _plant_error(evidence, k)))
        for node in range(len(grid)):
            least_badness[node] += badness(scales[k], misfit[node], variance[node])
    return scales, least_badness


@lean
def _plant_error(evidence: Evidence, output: int) -> float:
    """The mean square of what must not pass for a habit. A rebuilt input holds the errors of the
    plant's model, and the need is never known exactly either."""
    shape, moments = evidence.assumed.shape, evidence.moments
    need = mean_square(moments, need_column(shape, 0, output))
    if not evidence.assumed.rebuilt:
        return _RESOLUTION**2 * need
    return levels.LOOSE_TOLERANCE**2 * (
        need + mean_square(moments, output_column(shape, 0, output))
    )


@compiled
def _try_delays(
    evidence: Evidence, validity: Validity, scales: list[Scale], grid: Array, least_badness: Array
) -> Delays:
    """The evidence on the grid, and then wherever the grid is too coarse for it."""
    seconds, log_evidence = np.empty(_MOST_NODES), np.full(_MOST_NODES, -math.inf)
    shares, count = np.zeros((_MOST_NODES, len(scales), EXPLANATIONS)), len(grid)
    for node, delay in enumerate(grid):
        seconds[node] = delay
        if least_badness[node] <= _smallest(least_badness) + 2 * _HOPELESS:
            log_evidence[node] = _try_delay(evidence, validity, scales, delay, shares[node])
    while count < _MOST_NODES:
        node = _too_coarse(seconds[:count], log_evidence[:count])
        if not node:
            break
        for later in range(count, node, -1):
            seconds[later], log_evidence[later] = seconds[later - 1], log_evidence[later - 1]
            for k in range(len(scales)):
                copy_into(shares[later, k], shares[later - 1, k])
        seconds[node] = (seconds[node - 1] + seconds[node]) / 2
        log_evidence[node] = _try_delay(evidence, validity, scales, seconds[node], shares[node])
        count += 1
    return Delays(seconds[:count], log_evidence[:count], shares[:count])


@compiled
def _try_delay(
    evidence: Evidence, validity: Validity, scales: list[Scale], delay: float, shares: Array
) -> float:
    """The log evidence for a delay, over all explanations. Writes their probabilities."""
    total = 0.0
    best: list[Fitted] = []
    for k in range(len(scales)):
        regression, own = regression_at(evidence, k, delay), shares[k]
        own.fill(-math.inf)
        peak, shape = -math.inf, evidence.assumed.shape
        needless = mean_square(evidence.moments, need_column(shape, 0, k)) == 0
        for explanation in range(EXPLANATIONS):
            if not is_possible(evidence.assumed, k, explanation):
                continue
            if needless and explanation & FEEDFORWARD:  # Any share of nothing fits alike.
                own[explanation] = own[explanation - FEEDFORWARD] + math.log(_ODDS)
            else:
                fitted = explain(evidence, regression, k, explanation, scales[k])
                habits = bool(explanation & FEEDFORWARD) + bool(explanation & OFFSET)
                own[explanation] = fitted.log_posterior + habits * math.log(_ODDS)
                if not explanation:
                    best.append(fitted)
                if own[explanation] > peak:
                    best[k], peak = fitted, own[explanation]
        total += _normalise(own)
    return total + log_validity(validity, best)


@lean
def _smallest(values: Array) -> float:
    least = math.inf
    for value in values:
        least = min(least, value)
    return least


@lean
def _normalise(logs: Array) -> float:
    """Turn logarithms of weights into probabilities, and return the logarithm of their sum."""
    peak, total = -1e300, 0.0
    for value in logs:
        peak = max(peak, value)
    for k in range(len(logs)):
        logs[k] = math.exp(logs[k] - peak)
        total += logs[k]
    for k in range(len(logs)):
        logs[k] /= total
    return peak + math.log(total)


@compiled
def _densities(seconds: Array, log_evidence: Array) -> tuple[float, Array]:
    """The posterior weight of no delay at all, and the density of each; not normalised."""
    peak, densities = log_evidence.max(), np.empty(len(seconds))
    norm = _ODDS / _TYPICAL_DELAY / (1 - math.exp(-LONGEST_DELAY / _TYPICAL_DELAY))
    for node, delay in enumerate(seconds):
        densities[node] = norm * math.exp(log_evidence[node] - peak - delay / _TYPICAL_DELAY)
    return math.exp(log_evidence[0] - peak), densities


@compiled
def _too_coarse(seconds: Array, log_evidence: Array) -> int:
    """The node at the end of the interval that most needs halving, or zero."""
    instant, densities = _densities(seconds, log_evidence)
    total, largest, chosen = 0.0, 0.0, 0
    for node in range(1, len(seconds)):
        width, ends = seconds[node] - seconds[node - 1], densities[node - 1 : node + 1]
        total += width * (ends[0] + ends[1]) / 2
        # The two sides of a peak tie, and rounding must not choose between them.
        if width * max(ends[0], ends[1]) > largest * (1 + 1e-9):
            largest, chosen = width * max(ends[0], ends[1]), node
    return chosen if largest > max(_COARSEST * total, _NEGLIGIBLE * (total + instant)) else 0


@compiled
def _weigh_delays(evidence: Evidence, delays: Delays) -> Array:
    """Each node's probability, as (no delay or some, nodes). Sets the estimate of the delay: zero
    unless there probably is one, and then its median, which lies in a mode if there are two."""
    seconds, delay = delays.seconds, evidence.behaviour.delay[0]
    weights = np.zeros((2, len(seconds)))
    weights[0, 0], densities = _densities(seconds, delays.log_evidence)
    for node in range(1, len(seconds)):
        for end in (node - 1, node):
            weights[1, end] += (seconds[node] - seconds[node - 1]) * densities[end] / 2
    weights /= weights.sum()
    delay["probability"], delay["estimate"] = weights[1].sum(), seconds[0]
    if delay["probability"] > 0.5:
        below = weights[1, 0]
        for node in range(1, len(seconds)):
            if below < delay["probability"] / 2:
                delay["estimate"] = seconds[node]
            below += weights[1, node]
    variance = 0.0
    for node in range(len(seconds)):
        variance += (weights[0, node] + weights[1, node]) * (seconds[node] - delay["estimate"]) ** 2
    delay["std"] = math.sqrt(variance)
    return weights


@compiled
def _choose_explanation(evidence: Evidence, delays: Delays, weights: Array, output: int) -> None:
    habits, delayed = evidence.behaviour.habits[output], _is_delayed(evidence)
    habits["feedforward"] = habits["offset"] = habits["weight"] = 0.0
    for explanation in range(EXPLANATIONS):
        overall, alike = 0.0, 0.0
        for node in range(len(delays.seconds)):
            share = delays.shares[node, output, explanation]
            overall += share * (weights[0, node] + weights[1, node])
            alike += share * weights[delayed, node]
        habits["feedforward"] += overall if explanation & FEEDFORWARD else 0.0
        habits["offset"] += overall if explanation & OFFSET else 0.0
        if alike > habits["weight"]:
            habits["explanation"], habits["weight"] = explanation, alike


@compiled
def _is_delayed(evidence: Evidence) -> int:
    return int(evidence.behaviour.delay[0]["probability"] > 0.5)


@compiled
def _add_up_rivals(
    evidence: Evidence, delays: Delays, weights: Array, output: int, scale: Scale
) -> None:
    """Σ probability · (covariance + distance²), without the chosen explanation's own covariance,
    which each window renews."""
    behaviour, delayed = evidence.behaviour, _is_delayed(evidence)
    best, rivals = int(behaviour.habits[output]["explanation"]), behaviour.rivals[output]
    regression = regression_at(evidence, output, behaviour.delay[0]["estimate"])
    chosen = explain(evidence, regression, output, best, scale).coefficients
    covariance = np.empty(rivals.shape)
    rivals.fill(0.0)
    for node, delay in enumerate(delays.seconds):
        weight = weights[0, node] + weights[1, node]
        if weight * _MOST_NODES < _NEGLIGIBLE:
            continue
        regression = regression_at(evidence, output, delay)
        for explanation in range(EXPLANATIONS):
            share = delays.shares[node, output, explanation]
            if share * weight * _MOST_NODES < _NEGLIGIBLE:
                continue
            fitted = explain(evidence, regression, output, explanation, scale)
            inverse(fitted.factor, covariance)
            alike = weights[delayed, node] * (explanation == best)
            for a in range(len(chosen)):
                for b in range(len(chosen)):
                    distance = (fitted.coefficients[a] - chosen[a]) * (
                        fitted.coefficients[b] - chosen[b]
                    )
                    rivals[a, b] += share * (
                        weight * distance + (weight - alike) * covariance[a, b]
                    )
