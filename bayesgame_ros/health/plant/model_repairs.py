"""Repairs of the model: what the plant acts on, its constants, and its matrices."""

from collections.abc import Iterator

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import (
    Advice,
    Evidence,
    Repair,
    Stage,
    is_notable_factor,
    with_columns,
)
from bayesgame_ros.health.plant.sources import round_fitted, set_numbers
from bayesgame_ros.numerics import Array

_PRECISION = 0.007  # A constant is fitted to about 1%, so a rounder one this near is as good.


class WrongActsOn(Repair):
    """`dynamics.acts_on` should have its other value, which matters only with a reference."""

    stage = Stage.MODEL
    starts = ((),)
    starts_idle = False

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        return hypothesis._replace(acts_on_state=not hypothesis.acts_on_state)

    def is_notable(self, parameters: Array) -> bool:
        return True

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        other = "error" if self.evidence.residual.given.acts_on_state else "state"
        text = f"set dynamics.acts_on: {other}"
        settings = {"dynamics.acts_on": other}
        return Advice(
            f"the plant acts on the {other}",
            Finding("acts_on_wrong", text, settings=settings, effect=Effect.FAULT),
        )


class _WrongNumber(Repair):
    """A number of the model has another value. The parameter is that over the given one."""

    stage = Stage.MODEL

    def __init__(self, evidence: Evidence, value: float) -> None:
        super().__init__(evidence)
        self.starts = ((1.0 if value else 0.0,),)
        self._value = value
        self._unit = value or 1.0

    def is_notable(self, parameters: Array) -> bool:
        return not self._value or is_notable_factor(parameters[0])

    def settled(self, parameters: Array) -> Array:
        value = parameters[0] * self._unit
        two_digits = float(f"{value:.2g}")
        is_as_good = abs(two_digits - value) <= _PRECISION * abs(value)
        return np.array([(two_digits if is_as_good else round_fitted(value)) / self._unit])

    def _describe(self, name: str, parameters: Array) -> str:
        return f"{name} is about {parameters[0] * self._unit:.3g}, not {self._value:.3g}"


class WrongConstant(_WrongNumber):
    """One constant of the formulas has another value."""

    def __init__(self, evidence: Evidence, name: str) -> None:
        self._constants = evidence.residual.model.constants
        self._name = name
        super().__init__(evidence, self._constants[name])

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        constants = np.array(list(self._constants.values()), dtype=float)
        if hypothesis.constants is not None:
            constants = hypothesis.constants.copy()
        constants[list(self._constants).index(self._name)] = parameters[0] * self._unit
        return hypothesis._replace(constants=constants)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        text, settings = set_numbers(f"constants.{self._name}", parameters[0] * self._unit)
        return Advice(
            self._describe(self._name, parameters),
            Finding("constant_wrong", text, settings=settings, effect=Effect.FAULT),
        )


class WrongMatrixEntry(_WrongNumber):
    """One entry of A has another value."""

    def __init__(self, evidence: Evidence, row: int, column: int, value: float) -> None:
        super().__init__(evidence, value)
        self._row = row
        self._column = column

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        points = self.evidence.residual.model.operating_points(hypothesis)
        change = np.zeros(points.shape)
        change[:, self._row] = (parameters[0] - 1) * self._value * points[:, self._column]
        return hypothesis._replace(added_drift=hypothesis.added_drift + change)

    def excludes(self, other: Repair) -> bool:
        # The entry's setting would replace a formula in which the constant occurs.
        return self is other or isinstance(other, WrongConstant)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        key = f"dynamics.A.{self._row}.{self._column}"
        text, settings = set_numbers(key, parameters[0] * self._unit)
        return Advice(
            self._describe(f"A[{self._row}][{self._column}]", parameters),
            Finding("matrix_entry_wrong", text, settings=settings, effect=Effect.FAULT),
        )


class WrongInputGain(Repair):
    """All inputs and disturbances act more strongly by one factor, as a wrong mass makes them."""

    stage = Stage.SCALE
    starts = ((1.0,),)

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        return with_columns(hypothesis, self.slots, parameters[0] * hypothesis.rows[:, self.slots])

    def is_notable(self, parameters: Array) -> bool:
        return is_notable_factor(parameters[0])

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        return Advice(
            f"all inputs act {parameters[0]:.3g} times as strongly as modelled",
            Finding("input_gain_wrong", "scale each B or g by that", effect=Effect.FAULT),
        )


def wrong_constants(evidence: Evidence) -> Iterator[Repair]:
    """Yield another value for each constant of the formulas."""
    for name in evidence.residual.model.constants:
        yield WrongConstant(evidence, name)


def wrong_input_gain(evidence: Evidence) -> Iterator[Repair]:
    """Yield one factor for all inputs, unless a constant can say that."""
    slots = evidence.sources.forcing
    if len(slots) > 1 and not evidence.residual.model.constants:
        yield WrongInputGain(evidence, slots)


def wrong_matrix_entries(evidence: Evidence) -> Iterator[Repair]:
    """Yield another value for each entry of A that is not zero, in the row that fits worst.

    A row that only says which state is another's rate is a definition, and cannot be wrong.
    """
    residual = evidence.residual
    matrices = evidence.setup.game.matrices
    if not matrices or not evidence.setup.file.dynamics.A:
        return
    excess = residual.shares(residual.given) - residual.noise_shares
    excess[list(residual.model.rates)] = -np.inf
    row = int(excess.argmax())
    for column in np.flatnonzero(matrices[0][row]):
        yield WrongMatrixEntry(evidence, row, int(column), matrices[0][row, column])
