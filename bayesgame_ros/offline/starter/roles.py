"""Casts signals as states, references, inputs and disturbances, by their names and by the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.model import MAX_INPUTS, MAX_STATES
from bayesgame_ros.numerics import Array
from bayesgame_ros.offline.starter import names
from bayesgame_ros.offline.starter.excerpt import Signal

# Shares of a signal's variance.
_DERIVATIVE = 0.2  # That a rate may leave unexplained of its position's change.
_SAME = 1e-3  # That two sensors of one quantity differ by.
_RELATED, _DETERMINED = 0.25, 0.8  # That ties a signal to the motion: if named as an input; if not.
_MOST_AXES, _MOST_PLAYERS = 12, 4


class Cast(NamedTuple):
    states: list[Signal]
    rates: dict[int, int]
    """{i: j} where state j is the rate of state i."""
    references: list[Signal | None]
    players: list[list[Signal]]
    disturbances: list[Signal]

    @property
    def driven(self) -> list[int]:
        """The states whose equations must be fitted."""
        return [j for j in range(len(self.states)) if j not in self.rates]


def cast(signals: Sequence[Signal]) -> Cast:
    moving = [signal for signal in signals if signal.moves and not signal.held]
    if len(moving) < 2:  # A log of a system at rest still gets a file to begin with.
        moving = [signal for signal in signals if not signal.held]
    plain, named = ([s for s in moving if s.kind == kind] for kind in (names.PLAIN, names.INPUT))
    states, rates = _choose_states(plain, named)
    goals = [s for s in signals if s.kind == names.REFERENCE or (s.held and s.kind == names.PLAIN)]
    references = _match_references(states, rates, goals)
    rest = [s for s in plain if not any(_is_same(s, state) for state in states)]
    known = [each for each in (*states, *references) if each and each.moves]
    driven = [state for j, state in enumerate(states) if j not in rates]
    disturbances = [signal for signal in moving if signal.kind == names.DISTURBANCE]
    inputs: list[Signal] = []
    for signal in (*named, *rest):
        follows = explained(signal.level, [each.level for each in known])
        drives = max(_adds(signal, state, [*states, *inputs, *disturbances]) for state in driven)
        if any(_is_same(signal, other) for other in inputs):
            continue
        if max(follows, drives) > _RELATED if signal in named else follows > _DETERMINED:
            inputs.append(signal)
        elif drives > 2 * _RELATED:
            (inputs if follows > _RELATED else disturbances).append(signal)
    if not (inputs := inputs or (named or rest)[: len(driven)]):  # Then a person pushes unseen.
        inputs = [replace(s.rate(), topic="", field=f"person_{k}") for k, s in enumerate(driven)]
    return Cast(states, rates, references, _group(inputs, states, len(driven)), disturbances[:4])


def explained(target: Array, regressors: Sequence[Array]) -> float:
    """The share of the target's variance that a linear fit explains, beyond chance."""
    rows = np.column_stack([*regressors, np.ones(len(target)), target])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if (free := len(rows) - rows.shape[1]) <= 0 or not rows[:, -1].var():
        return 0.0
    left = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    return float(1 - (left @ left / free) / rows[:, -1].var())


def _choose_states(
    plain: list[Signal], inputs: list[Signal]
) -> tuple[list[Signal], dict[int, int]]:
    """Pairs of a position and its rate. Without any, the positions of one source, or all of it."""
    pairs = _find_pairs(plain)[:_MOST_AXES]
    if not pairs:
        if not plain:
            raise InputError("no signal in it looks like a state; record the system's motion too")
        placed = [signal for signal in plain if names.is_position(signal.name)]
        source = [s for s in placed or plain if s.topic == (placed or plain)[0].topic]
        states = source[: _MOST_AXES if inputs or placed else 1]
        pushed = any(names.is_force(each.name) for each in inputs)
        if any(names.is_velocity(each.name) for each in (*inputs, *states)) or not (
            placed or pushed
        ):
            return states[:MAX_STATES], {}
        pairs = [(position, position.rate()) for position in states]
    positions, rates = zip(*pairs)
    return [*positions, *rates], {k: len(pairs) + k for k in range(len(pairs))}


def _find_pairs(signals: Sequence[Signal]) -> list[tuple[Signal, Signal]]:
    """In the log's order. A rate is nobody's position, and a second sensor of one is left out."""
    if len(signals) < 2:
        return []
    changes, levels = (
        np.array([_clipped(getattr(each, part)) for each in signals])
        for part in ("change", "level")
    )
    c, v = np.nan_to_num(changes), np.nan_to_num(levels)
    size = np.isfinite(changes) @ (v**2).T
    shares = (c**2 @ np.isfinite(levels).T - 2 * c @ v.T + size) / np.where(size > 0, size, np.nan)
    np.fill_diagonal(shares, np.nan)
    found = np.argwhere(shares < _DERIVATIVE).tolist()
    rates, chosen = {b for _, b in found}, list[tuple[int, int]]()
    for a, b in sorted(
        found, key=lambda p: (signals[p[0]].topic != signals[p[1]].topic, shares[p[0], p[1]])
    ):
        if a not in rates and not any(
            b == j or _is_same(signals[a], signals[i]) for i, j in chosen
        ):
            chosen.append((a, b))
    return [(signals[a], signals[b]) for a, b in sorted(chosen)]


def _clipped(values: Array) -> Array:
    """So that a leap counts no more than a fast motion."""
    seen = np.abs(values[np.isfinite(values)])
    limit = np.quantile(seen, 0.97) if len(seen) else 0.0
    return np.asarray(np.clip(values, -limit, limit))


def _is_same(first: Signal, second: Signal) -> bool:
    """Entries of one vector are never taken for the same."""
    if first is second or names.stem(first.name) == names.stem(second.name):
        return first is second
    both = np.isfinite(first.means + second.means)
    return bool(
        both.any() and (first.means - second.means)[both].var() < _SAME * first.means[both].var()
    )


def _adds(signal: Signal, state: Signal, others: Sequence[Signal]) -> float:
    """The share of what the others leave of a state's change that this signal explains."""
    levels = [other.level for other in others]
    before, after = (explained(state.change, each) for each in (levels, [*levels, signal.level]))
    return (after - before) / max(1 - before, 0.01)


def _match_references(
    states: Sequence[Signal], rates: dict[int, int], goals: Sequence[Signal]
) -> list[Signal | None]:
    """By name; else a position's is the one that it follows, and a rate's is the rate of that."""
    found: list[Signal | None] = []
    goal_rates, positions = dict(_find_pairs(goals)), {j: i for i, j in rates.items()}
    for j, state in enumerate(states):
        free = [goal for goal in goals if goal not in found]
        scores = [float(names.likeness(state.field, goal.field) * state.measured) for goal in free]
        if not any(scores) and j in positions:
            position = found[positions[j]]
            free, scores = [goal_rates[position]] if position in goal_rates else [], [1]
        elif not any(scores):
            free = [goal for goal in free if goal.kind == names.REFERENCE]
            scores = [max(explained(state.level, [g.level]) - _RELATED, 0) for g in free]
        found.append(free[int(np.argmax(scores))] if free and any(scores) else None)
    return found


def _group(inputs: Sequence[Signal], states: Sequence[Signal], axes: int) -> list[list[Signal]]:
    """A player for each vector. Joints that are no states, such as a sensor's, form their own."""
    joints = {state.field.partition("[")[2] for state in states}
    groups: dict[object, list[Signal]] = {}
    for signal in inputs[:MAX_INPUTS]:
        joint = signal.field.partition("[")[2]
        foreign = joint[:1].isalpha() and joint not in joints
        groups.setdefault((names.stem(signal.name), foreign), []).append(signal)
    players = [
        group[start : start + axes]
        for group in groups.values()
        for start in range(0, len(group), axes)
    ]
    return players[:_MOST_PLAYERS]
