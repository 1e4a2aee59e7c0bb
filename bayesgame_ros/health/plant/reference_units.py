"""Notices a reference in degrees beside a state in radians, which the plant may not feel at all."""

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant.companions import regress
from bayesgame_ros.health.plant.repair import Evidence
from bayesgame_ros.health.plant.sources import possible_angles
from bayesgame_ros.health.plant.unit_repairs import DEGREE, rescale

_FOLLOWS = 0.8  # A state follows its reference if their correlation exceeds this.
_FEWEST_TRIPLES = 100  # Over less, a state may have only begun to move towards a distant goal.


def find_reference_in_degrees(evidence: Evidence) -> Finding | None:
    """Return a finding if states follow their references once those are converted to radians."""
    residual = evidence.residual
    if residual.triples < _FEWEST_TRIPLES:
        return None
    given = residual.given
    rates = residual.model.rates
    angles = possible_angles(evidence.setup, rates)
    slots = []
    for state in angles + [rates[angle] for angle in angles if angle in rates]:
        slot = residual.model.layout.reference.start + state
        reference = regress(given.rows[:, state], given.rows, slot)
        if reference.correlation > _FOLLOWS and reference.agrees(1 / DEGREE):
            slots.append(slot)
    if not slots:
        return None
    gains = given.gains.copy()
    gains[slots] = DEGREE
    cure = rescale(evidence, slots, given._replace(gains=gains))
    described = evidence.sources.describe_with_verb(slots)
    text = (
        f"The reference is 57 times the state that follows it, so {described} in degrees. "
        f"To mend that, {cure.text}."
    )
    subject = evidence.sources.subject(slots)
    return Finding("unit_degrees", text, subject, settings=cure.settings, effect=Effect.FAULT)
