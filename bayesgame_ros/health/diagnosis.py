"""Decides whether the dynamics explain the motion, and if not, which repair would."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.forecast.plan import find_rates
from bayesgame_ros.health.plant import Motion
from bayesgame_ros.health.repairs import Repair, Repairs
from bayesgame_ros.inference import levels
from bayesgame_ros.numerics import Array

_FEWEST = 16  # Triples of blocks.
_OVERLAP = 3  # Each block is in so many triples.
_SIGNIFICANT = _OVERLAP * float(levels.chi_square(levels.MONITORING, 1)[-1])
_SMALLEST = 5e-4  # Simpson's rule on block means is no better than this share.
_LEFT = (
    0.25  # A repair leaves no more of the misfit, nor of the motion. Friction takes up to a tenth.
)
_AS_GOOD = 0.02  # Repairs whose gains differ by less than this share are not told apart, ...
_MOST_NAMED = 3  # ... and so many of them are named.


def diagnose(
    setup: Setup, motion: Motion, interval: float, columns: bool, pause: Callable[[], None]
) -> Finding | None:
    if len(motion.middles) < _FEWEST:
        return None
    shares, repairs = motion.shares(motion.given), Repairs(setup, motion, interval, columns)
    excess = shares - motion.noise
    if not (
        excess > np.maximum(_SMALLEST, motion.noise * _SIGNIFICANT / len(motion.middles))
    ).any():
        return None
    # Noise that is slow passes for motion, so only motion well above the white noise counts.
    moving = motion.noise < _LEFT / 10
    idle = np.ptp(motion.given.table, axis=0) <= 1e-12 * np.abs(motion.given.table[0])
    for position, rate in find_rates(setup.game).items():
        if (
            idle[position] != idle[rate]
            and rate not in motion.estimated
            and excess[position] > _LEFT
            and (idle[position] or moving[position])
        ):
            return _dead(repairs, rate if idle[rate] else position, motion)
    accepted = []
    for repair in repairs:
        pause()
        if _mends(motion, shares, after := motion.shares(repair.variant)):
            accepted.append((repair, after))
    if accepted:
        return _describe(setup, shares, accepted)
    row = int(np.where(moving, excess, 0).argmax())
    if not moving[row] or excess[row] <= 2 * _LEFT or setup.file.estimator.derivative != "model":
        return None
    g = np.abs(motion.plant.matrices(motion.given)[1][:, row]).mean(axis=0)
    for slot, acts in zip(range(motion.plant.inputs.start, motion.plant.inputs.stop), g):
        if acts and slot in repairs.pushes and idle[slot]:
            return _dead(repairs, slot, motion)
    return Finding(
        "motion_unexplained",
        f"{_opening(setup, row, shares)}, and no single repair mends that. Check the model, the "
        "units and the frames; if something else pushes the system, declare it under disturbances.",
        subject=setup.quantities[row].name,
        effect=Effect.FAULT,
    )


def _mends(motion: Motion, before: Array, after: Array) -> bool:
    """It must remove most of what is not noise, in the states that it is about."""
    gain = before - after
    rows = gain >= _LEFT * gain.max()
    left, was, noise = after[rows].sum(), before[rows].sum(), motion.noise[rows].sum()
    return bool(
        gain.sum() > max(_SMALLEST, _SIGNIFICANT * left / len(motion.middles))
        and after[rows].max() <= _LEFT
        and left - 2 * noise <= _LEFT * (was - noise)  # The noise is known to a factor of two.
    )


def _describe(setup: Setup, before: Array, accepted: list[tuple[Repair, Array]]) -> Finding:
    least = min(after.sum() for _, after in accepted)
    slack = min(_AS_GOOD * (before.sum() - least), max(least / 2, _SMALLEST))
    named: list[tuple[Repair, Array]] = []
    for repair, after in accepted:
        said = repair.subject is not None and repair.subject in [r.subject for r, _ in named]
        if after.sum() <= least + slack and not said:
            named.append((repair, after))
    (best, after), *others = named[:_MOST_NAMED]
    row = int((before - after).argmax())
    text = (
        f"{_opening(setup, row, before)}, and {_percent(after[row])} if {best.cause}. "
        f"To mend that, {best.finding.text}."
    )
    for repair, _ in others:
        text += f" It fits as well that {repair.cause}: then {repair.finding.text}."
    return replace(best.finding, text=text)


def _dead(repairs: Repairs, slot: int, motion: Motion) -> Finding:
    cure = "List its state under signals.unmeasured, or take it from another field under"
    if slot >= motion.plant.inputs.start:
        cure = "List its player under signals.unmeasured, or take it from another field under"
    return Finding(
        "field_dead",
        f"The field is dead: {repairs.name(slot)} is always {motion.given.table[0, slot]:.3g} "
        "while the system moves, so the driver probably does not fill it. "
        f"{cure} {repairs.key(slot)}.",
        subject=repairs.signal(slot),
        effect=Effect.FAULT,
    )


def _opening(setup: Setup, row: int, shares: Array) -> str:
    name = setup.quantities[row].name
    return f"The dynamics leave {_percent(shares[row])} of the motion of {name} unexplained"


def _percent(share: float) -> str:
    return "all" if share > 0.995 else f"{share:.0%}" if share > 0.05 else f"{100 * share:.2g}%"
