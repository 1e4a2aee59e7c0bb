"""Takes each window into what is remembered of one player."""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.diagnostics.monitors import (
    LagMonitor,
    curvature_bias,
    has_lag,
    new_curvature_sums,
    new_lag_monitor,
    watch_curvature,
    watch_lag,
)
from bayesgame_ros.inference.noise_aware.policy.behaviour import (
    Assumptions,
    Evidence,
    fade_prior,
    mean_square,
    new_behaviour,
    raw_variance,
)
from bayesgame_ros.inference.noise_aware.policy.influence import (
    Influence,
    Prediction,
    holds_wild,
    huber_weight,
    innovation,
    near_limit,
    new_influence,
    new_prediction,
    predict,
    row_weight,
    screen_wild,
)
from bayesgame_ros.inference.noise_aware.policy.moments import (
    accumulate,
    fill_row,
    forget,
    new_moments,
    new_projection,
    output_column,
)
from bayesgame_ros.inference.noise_aware.windowing.past import (
    Past,
    count_instruments,
    fill_instruments,
)
from bayesgame_ros.inference.noise_aware.windowing.windows import Windows
from bayesgame_ros.numerics import Array, dot, records

_SETTLED = 20  # Windows to learn from before any can be called wild.
_BENT = float(levels.chi_square(levels.WIDENING, 1)[-1])


class Learner(NamedTuple):
    evidence: Evidence
    forgetting_time: float
    past: Past
    sample_std: Array
    """The noise of single samples of this player's outputs."""
    window: Array
    """[z, v] of the newest window."""
    prediction: Prediction
    influence: Influence
    lag: LagMonitor
    curvature: Array
    tally: np.ndarray
    """The windows `skipped`, and the part of the moments' size that rests on a guessed past."""


def new_learner(
    assumed: Assumptions, prior_mean: Array, windows: Windows, past: Past, forgetting_time: float
) -> Learner:
    shape, states = assumed.shape, len(past.origin)
    moments, behaviour = (
        new_moments(shape, count_instruments(past)),
        new_behaviour(assumed, prior_mean),
    )
    return Learner(
        Evidence(assumed, behaviour, moments, new_projection(moments), windows.clock),
        float(forgetting_time),
        past,
        windows.screen.noise_std[states + shape.first_output :][: shape.outputs],
        np.zeros(moments.products.shape[1]),
        new_prediction(shape.outputs, shape.features),
        new_influence(shape.depth),
        new_lag_monitor(shape.outputs, states),
        new_curvature_sums(shape.outputs),
        records("skipped guessed_size"),
    )


@lean
def add_window(learner: Learner) -> float:
    """Judge the newest window by the present policy, and add it to the moments.

    Returns its news: how far it may move the policy, in squared posterior deviations.
    """
    (assumed, behaviour, moments, _, clock), past = learner.evidence, learner.past
    split = len(moments.products)
    instruments, row = learner.window[:split], learner.window[split:]
    fill_instruments(past, instruments)
    fill_row(assumed.shape, past, row)
    predict(assumed, behaviour, row, clock[0]["period"], learner.prediction)
    clipped = near_limit(assumed.limits, learner.prediction, learner.sample_std)
    # Just after a gap, a player with a delay acts on errors that nobody recorded. Such windows
    # count only if nothing drives the system, since its start is then all there is to learn from.
    guessed, tally = past.since_gap[0]["windows"] < assumed.shape.depth, learner.tally[0]
    if clipped or (guessed and past.since_gap[0]["driven"]):
        row_weight(learner.influence, past, 0.0 if clipped else 1.0)
        tally["skipped"] += 1
        return 0.0
    # Two windows are needed before a third can disagree with them.
    enough = moments.totals[0]["count"] > 2
    huber = huber_weight(learner.prediction, learner.lag.state) if enough else 1.0
    entry = _screen(learner, huber) if moments.totals[0]["count"] >= _SETTLED else huber
    weight = row_weight(learner.influence, past, entry)
    kept = math.exp(-clock[0]["period"] / learner.forgetting_time)
    _watch(learner, 0.0 if holds_wild(learner.influence) else huber, kept)
    if weight > 0:
        if kept < 1:  # Once the player has changed, nothing old is worth sparing.
            forget(moments, instruments, weight, kept, not has_lag(learner.lag))
            fade_prior(assumed, behaviour, kept)
        accumulate(moments, learner.window, weight)
        size = weight**2 * dot(past.features[1], past.features[1])
        tally["guessed_size"] = kept * tally["guessed_size"] + guessed * size
    return _news(learner)


@lean
def _news(learner: Learner) -> float:
    """The window's leverage, and more if it surprises."""
    prediction, news = learner.prediction, 0.0
    for k, variance in enumerate(prediction.variance):
        leverage = variance / raw_variance(learner.evidence.behaviour, k) - 1
        news = max(news, leverage * max(innovation(prediction, k) ** 2 / variance, 1.0))
    return news


@compiled
def _screen(learner: Learner, huber: float) -> float:
    (assumed, _, moments, _, _), newest = learner.evidence, learner.past.features[0]
    usual = np.empty(assumed.shape.outputs)
    for k in range(len(usual)):
        usual[k] = math.sqrt(mean_square(moments, output_column(assumed.shape, 0, k)))
    size = math.sqrt(dot(newest, newest))
    return screen_wild(learner.influence, learner.prediction, huber, size, usual)


@lean
def _watch(learner: Learner, huber: float, kept: float) -> None:
    """An innovation counts less where the policy was still uncertain."""
    (assumed, behaviour, moments, _, _), prediction = learner.evidence, learner.prediction
    for k in range(assumed.shape.outputs):
        noise, surprise = behaviour.noise[k], innovation(prediction, k)
        sure = raw_variance(behaviour, k) / prediction.variance[k]
        tolerated = levels.TOLERANCE**2 * mean_square(moments, output_column(assumed.shape, 0, k))
        watch_lag(learner.lag, k, prediction.variables[k], surprise, sure, tolerated)
        effort = prediction.mean[k] - behaviour.coefficients[k, -1]
        watch_curvature(learner.curvature[k], effort, surprise, sure * huber**2, kept)
        noise["scale_variance"] = curvature_bias(learner.curvature[k], noise["colour"], _BENT)
