"""Fits several repairs together, by maximum likelihood.

Each state's equation has noise of its own, whose size is unknown. The negative log-likelihood is
then Σ log(share) over the states, per independent triple. So a small misfit between a position and
its rate counts for much, since that equation has little noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import Repair
from bayesgame_ros.health.plant.residual import (
    PlantResidual,
    mean_squares,
    survives_trimming,
    trimmed_shares,
)
from bayesgame_ros.numerics import Array

_SHARE_FLOOR = 1e-4  # Block means are no better than this, so a smaller share earns nothing.
_DIFFERENCE_STEP = 1e-3
_TOLERANCE = 2e-3  # A fit has settled once its loss falls by less.
_MOST_ITERATIONS = 12  # A fit of so few parameters that has not settled by then is no repair.
_STEP_LENGTHS = (1.0, 0.5, 0.1)
_SMOOTHING = np.array([1, 3, 4, 3, 1]) / 12  # It keeps the motion that a person can steer.
_REFINEMENT_LOSS = 0.5  # To remove a bias costs less than this, or else the step went astray.
_RIDGE = 1e-9  # It keeps a parameter that has no effect where it is.


class Fitted(NamedTuple):
    """A repair, and the values of its parameters."""

    repair: Repair
    parameters: Array

    @property
    def is_notable(self) -> bool:
        return self.repair.is_notable(self.parameters)

    @property
    def is_possible(self) -> bool:
        return self.repair.is_possible(self.parameters)


class Explanation(NamedTuple):
    """Some fitted repairs, and what they leave unexplained together."""

    parts: tuple[Fitted, ...]
    hypothesis: Hypothesis
    scaled: Array
    """The scaled residual, of shape (triples, states)."""
    shares: Array

    @property
    def loss(self) -> float:
        """The negative log-likelihood per independent triple."""
        return loss_of(self.shares)

    @property
    def repairs(self) -> frozenset[Repair]:
        return frozenset(part.repair for part in self.parts)

    def without(self, repair: Repair) -> list[Fitted]:
        """Return the parts other than this repair's."""
        return [part for part in self.parts if part.repair is not repair]


def loss_of(shares: Array) -> float:
    """Return the negative log-likelihood of these shares, per independent triple."""
    return float(np.log(shares + _SHARE_FLOOR).sum())


def mend(residual: PlantResidual, parts: Sequence[Fitted]) -> Hypothesis:
    """Return the data and the model with all these repairs."""
    hypothesis = residual.given
    for repair, parameters in sorted(parts, key=lambda part: part.repair.stage):
        hypothesis = repair.apply(hypothesis, parameters)
    return hypothesis


def evaluate(residual: PlantResidual, parts: Sequence[Fitted]) -> Explanation:
    """Return what these repairs leave unexplained, with their parameters as they are."""
    hypothesis = mend(residual, parts)
    scaled = residual.scaled(hypothesis)
    return Explanation(tuple(parts), hypothesis, scaled, trimmed_shares(scaled))


def derivatives(residual: PlantResidual, point: Explanation, first_part: int = 0) -> list[Array]:
    """Return the scaled residual's derivative by each parameter of the parts from this one on."""
    columns = []
    for index in range(first_part, len(point.parts)):
        repair, parameters = point.parts[index]
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(parameters), 1)
        for step, change in zip(steps, np.diag(steps)):
            parts = list(point.parts)
            parts[index] = Fitted(repair, parameters + change)
            columns.append((residual.scaled(mend(residual, parts)) - point.scaled) / step)
    return columns


def linear_step(point: Explanation, columns: Sequence[Array]) -> tuple[Array, float]:
    """Return the Gauss-Newton step along these derivatives, and the loss that it promises."""
    if not columns:
        return np.zeros(0), point.loss
    is_kept = survives_trimming(point.scaled)
    jacobian = np.stack(columns)[:, is_kept]
    scaled = point.scaled[is_kept]
    products = np.einsum("pks,qks->spq", jacobian, jacobian)
    gradients = np.einsum("pks,ks->sp", jacobian, scaled)
    squares = len(scaled) * mean_squares(scaled)
    shares = point.shares
    for _ in range(3):  # The weights depend on what the step leaves.
        weights = 1 / (shares + _SHARE_FLOOR)
        normal = np.tensordot(weights, products, axes=1)
        normal += np.diag(_RIDGE * normal.diagonal() + _RIDGE**2)
        step = -np.linalg.solve(normal, weights @ gradients)
        left = squares + 2 * gradients @ step + products @ step @ step
        shares = np.maximum(left, 0) / len(scaled)
    return step, loss_of(shares)


def fit(residual: PlantResidual, start: Explanation) -> Explanation:
    """Return the repairs of `start` with their best parameters, as these would be advised."""
    best = _descend(residual, start)
    simpler = [repair.simplified(parameters) for repair, parameters in best.parts]
    if frozenset(simpler) != best.repairs:
        parts = [
            part if repair is part.repair else Fitted(repair, np.zeros(0))
            for repair, part in zip(simpler, best.parts)
        ]
        best = _descend(residual, evaluate(residual, parts))
    settled = [Fitted(repair, repair.settled(parameters)) for repair, parameters in best.parts]
    return evaluate(residual, settled)


def refine(residual: PlantResidual, point: Explanation) -> list[Fitted]:
    """Return the parameters after one more step, on the slow part of the residual alone.

    Noise in a regressor biases least squares towards zero, and the slope of a signal has much.
    """
    step, _ = _slow_step(residual, point)
    refined = [Fitted(repair, repair.settled(values)) for repair, values in moved(point, step)]
    is_sound = evaluate(residual, refined).loss < point.loss + _REFINEMENT_LOSS
    return refined if is_sound else list(point.parts)


def slow_deviance(residual: PlantResidual, point: Explanation) -> float:
    """Return -2 log(likelihood) of the slow part of the residual, at its best parameters.

    Unlike the loss, this hardly rewards a repair for smoothing the sensors' noise.
    """
    _, loss = _slow_step(residual, point)
    return loss * residual.triples / len(_SMOOTHING)


def _slow_step(residual: PlantResidual, point: Explanation) -> tuple[Array, float]:
    is_kept = survives_trimming(point.scaled)[:, None]

    def smoothed(values: Array) -> Array:
        windows = sliding_window_view(values * is_kept, len(_SMOOTHING), axis=0)
        return np.asarray(windows @ _SMOOTHING)

    columns = [smoothed(column) for column in derivatives(residual, point)]
    scaled = smoothed(point.scaled)
    return linear_step(point._replace(scaled=scaled, shares=mean_squares(scaled)), columns)


def _descend(residual: PlantResidual, point: Explanation) -> Explanation:
    """Take Gauss-Newton steps until the loss no longer falls."""
    for _ in range(_MOST_ITERATIONS):
        step, promised = linear_step(point, derivatives(residual, point))
        if not promised < point.loss - _TOLERANCE / 10:
            break
        trials = (evaluate(residual, moved(point, length * step)) for length in _STEP_LENGTHS)
        better = next((trial for trial in trials if trial.loss < point.loss), point)
        has_settled = better.loss > point.loss - _TOLERANCE
        is_linear = abs(better.loss - promised) < _TOLERANCE
        point = better
        if has_settled or is_linear:
            break
    return point


def moved(point: Explanation, step: Array) -> list[Fitted]:
    """Return the parts after a step, which lists all their parameters in turn."""
    parts = []
    for repair, parameters in point.parts:
        own, step = np.split(step, [len(parameters)])
        parts.append(Fitted(repair, parameters + own))
    return parts
