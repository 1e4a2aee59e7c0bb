"""Flaws of the plant itself: dry friction, a weight, and a deadband before an input.

The signals are right under each of them, and so are the players' gains. The costs are those for
which these gains are optimal on the plant of the game file, so there is nothing to set.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesgame_ros.findings import Finding
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import Advice, Evidence, Repair, Stage, spread_of
from bayesgame_ros.health.plant.signal_repairs import SMALLEST_FORCE, Weight, tool_angles
from bayesgame_ros.numerics import Array

# A joint may stick while its rate is within both of these.
_STICKING_DEVIATIONS = 3.0  # Of the rate's noise.
_STICKING_SHARE = 0.03  # Of its RMS.


def push(repair: Repair, hypothesis: Hypothesis, forces: Array) -> Hypothesis:
    """Return the hypothesis in which the plant also feels these forces along a repair's slots."""
    model = repair.evidence.residual.model
    added = np.zeros((len(forces), model.game.inputs + model.game.disturbance_size))
    added[:, [model.column_of(slot) for slot in repair.slots]] = forces
    return hypothesis._replace(added_forcing=hypothesis.added_forcing + added)


def _parts(evidence: Evidence, hypothesis: Hypothesis, slots: Sequence[int]) -> Array:
    """Return the signals' means over the parts of each block: (blocks, parts, slots)."""
    ripple = evidence.residual.ripple[:, :, slots] * hypothesis.gains[slots]
    return np.asarray(hypothesis.rows[:, None, slots] + ripple)


def _is_dissipative(sizes: Array) -> bool:
    """Return whether some size is positive, and none is clearly negative."""
    return bool(sizes.max() > 0 and sizes.min() > -SMALLEST_FORCE)


def _list_sizes(sizes: Array) -> str:
    return ", ".join(f"{size:.2g}" for size in sizes)


class DryFriction(Repair):
    """Coulomb friction opposes some rates, and at rest cancels any force up to its own size.

    It acts along the inputs in `slots`. The parameters are its sizes, in their deviations.
    """

    stage = Stage.PLANT

    def __init__(self, evidence: Evidence, slots: Sequence[int], rates: Sequence[int]) -> None:
        super().__init__(evidence, slots)
        residual = evidence.residual
        self.starts = ((0.0,) * len(slots),)
        self._rates = list(rates)
        self._units = spread_of(evidence, slots)
        columns = [residual.model.column_of(slot) for slot in slots]
        self._input_matrix = np.nan_to_num(residual.model.input_matrix(residual.given))[
            ..., columns
        ]
        part_noise = np.sqrt(residual.block_noise[self._rates] * residual.ripple.shape[1])
        self._resting_rates = np.maximum(
            _STICKING_DEVIATIONS * part_noise, _STICKING_SHARE * spread_of(evidence, rates)
        )
        self._polarities = np.sign(self._input_matrix.mean(axis=0)[rates, range(len(slots))])

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        sizes = parameters * self._units
        rates = _parts(self.evidence, hypothesis, self._rates)
        slides = np.abs(rates) > self._resting_rates * np.abs(hypothesis.gains[self._rates])
        forces = -sizes * self._polarities * (np.sign(rates) * slides).mean(axis=1)
        static_forces = np.abs(sizes) * (1 - slides.mean(axis=1))
        sticking = np.einsum("kij,kj->ki", np.abs(self._input_matrix), static_forces)
        return push(self, hypothesis, forces)._replace(sticking=sticking)

    def is_notable(self, parameters: Array) -> bool:
        return bool(parameters.max() > SMALLEST_FORCE)

    def is_possible(self, parameters: Array) -> bool:
        return _is_dissipative(parameters)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        names = ", ".join(self.evidence.setup.quantities[rate].name for rate in self._rates)
        sizes = _list_sizes(np.maximum(parameters, 0) * self._units)
        cause = f"dry friction of {sizes} opposes {names}"
        return Advice(cause, Finding("dry_friction", "", names))


def dry_friction(evidence: Evidence) -> Iterator[Repair]:
    """Yield friction on all rates that a player drives, if there are any.

    A player with an input for each rate has them in the rates' order, as an arm's joints do.
    """
    residual = evidence.residual
    rates = sorted(set(residual.model.rates.values()) - set(residual.model.rates))
    players = list(evidence.sources.by_player().values())
    if not rates or not players:
        return
    slots = max(players, key=len)
    columns = [residual.model.column_of(slot) for slot in slots]
    strength = np.abs(residual.model.input_matrix(residual.given)[:, rates][..., columns])
    strength = np.nan_to_num(strength).mean(axis=0)
    if strength.shape[0] != strength.shape[1] or not strength.diagonal().all():
        rates = [rates[row] for row in strength.argmax(axis=0)]
    yield DryFriction(evidence, slots, rates)


class PlantWeight(Weight):
    """Gravity acts on the plant, and the model lacks it."""

    stage = Stage.PLANT

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        return push(self, hypothesis, -self._forces(hypothesis, parameters))

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        cause = f"the plant bears {self._describe_size(parameters)}"
        return Advice(cause, Finding("plant_weight", "", ", ".join(self._names)))


def plant_weights(evidence: Evidence) -> Iterator[Repair]:
    """Yield a weight for each angle, along the inputs of the player who has most."""
    players = list(evidence.sources.by_player().values())
    if players:
        for angles in tool_angles(evidence):
            yield PlantWeight(evidence, max(players, key=len), angles)


class Deadband(Repair):
    """The plant ignores the first part of an input. The parameters are in its deviations."""

    stage = Stage.PLANT
    starts_idle = False

    def __init__(self, evidence: Evidence, slots: Sequence[int]) -> None:
        super().__init__(evidence, slots)
        self.starts = ((0.3,) * len(slots), (1.0,) * len(slots))
        self._units = spread_of(evidence, slots)

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        widths = np.abs(parameters) * self._units
        forces = _parts(self.evidence, hypothesis, self.slots)
        ignored = np.sign(parameters) * np.clip(forces, -widths, widths).mean(axis=1)
        return push(self, hypothesis, -ignored)

    def is_notable(self, parameters: Array) -> bool:
        return bool(parameters.max() > SMALLEST_FORCE)

    def is_possible(self, parameters: Array) -> bool:
        return _is_dissipative(parameters)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        widths = _list_sizes(np.maximum(parameters, 0) * self._units)
        cause = f"the plant has a deadband, and ignores the first {widths} of {self.described}"
        return Advice(cause, Finding("input_deadband", "", self.subject))


def deadbands(evidence: Evidence) -> Iterator[Repair]:
    """Yield a deadband for each player."""
    for slots in evidence.sources.by_player().values():
        yield Deadband(evidence, slots)
