"""A lag between the measured inputs and the plant, and the faults of sensors that look the same.

Such a lag is a flaw of the plant, and leaves the players' gains right. Inputs that are stamped too
early, or states that are filtered, fit the plant's equation as well, but they can bias the gains.
"""

from collections.abc import Iterator

from bayesgame_ros.findings import Finding
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.plant_flaws import push
from bayesgame_ros.health.plant.repair import Advice, Evidence, Repair, Stage
from bayesgame_ros.health.plant.sources import distinct
from bayesgame_ros.health.plant.timing_repairs import Delay, SensorFilter, TimeShift, exceeds
from bayesgame_ros.numerics import Array

_SMALLEST_LAG = (0.015, 1.5)  # In seconds and in samples. A held input is half a sample late.


class InputFilter(Repair):
    """The plant feels some inputs through a low-pass, whose time constant is the parameter."""

    stage = Stage.PLANT
    starts = ((0.025,), (0.1,))
    starts_idle = False

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        forces = hypothesis.rows[:, self.slots]
        lagging = self.evidence.residual.series.low_passed(forces, max(parameters[0], 0.0))
        return push(self, hypothesis, lagging - forces)

    def is_notable(self, parameters: Array) -> bool:
        return exceeds(self.evidence, parameters[0], _SMALLEST_LAG)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        cause = f"the plant feels {self.described} with a lag of {1e3 * parameters[0]:.0f} ms"
        return Advice(cause, Finding("input_lag", "", self.subject))


class InputDelay(Delay):
    """The plant feels some inputs after a dead time."""

    stage = Stage.PLANT

    def apply(self, hypothesis: Hypothesis, parameters: Array) -> Hypothesis:
        forces = hypothesis.rows[:, self.slots]
        delayed = self.evidence.residual.series.delayed(forces, parameters[0])
        return push(self, hypothesis, delayed - forces)

    def is_notable(self, parameters: Array) -> bool:
        return exceeds(self.evidence, parameters[0], _SMALLEST_LAG)

    def advise(self, parameters: Array, mended: Hypothesis) -> Advice:
        cause = f"the plant feels {self.described} with a dead time of {1e3 * parameters[0]:.0f} ms"
        return Advice(cause, Finding("input_lag", "", self.subject))


def input_lags(evidence: Evidence) -> Iterator[Repair]:
    """Yield a low-pass for each player, for all, and for all forces."""
    sources = evidence.sources
    for slots in distinct([*sources.by_player().values(), sources.inputs, sources.forcing]):
        yield InputFilter(evidence, slots)


def look_alikes(repair: Repair, parameters: Array) -> list[Repair]:
    """Return the other repairs that would move the same signals in time, if this one does."""
    evidence = repair.evidence
    sources = evidence.sources
    slots = set(repair.slots)
    if isinstance(repair, TimeShift) and parameters[0] < 0:
        return [SensorFilter(evidence, repair.slots)]
    if isinstance(repair, SensorFilter) and slots >= set(sources.states):
        slots = set(sources.forcing) - slots
    elif not isinstance(repair, TimeShift | InputFilter | InputDelay):
        return []
    if parameters[0] <= 0 or not slots or not slots <= set(sources.forcing):
        return []
    kinds = (TimeShift, InputFilter, InputDelay)
    family: list[Repair] = [kind(evidence, sorted(slots)) for kind in kinds]
    if slots == set(sources.forcing):
        family.append(SensorFilter(evidence, sources.states))
    family = [each for each in family if type(each) is not type(repair)]
    # Players who act alike share a lag between them, although only one sensor may be early.
    players = [own for own in sources.by_player().values() if set(own) < slots]
    return family + [TimeShift(evidence, own) for own in players]
