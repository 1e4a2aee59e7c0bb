"""A reference that is known ahead."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast.exogenous.track import CELL
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import NANOSECONDS, Array, Indices


class Plan(NamedTuple):
    stamps: Indices
    """Nanoseconds, rising."""
    references: Array
    """(stamps, states), with NaN for a state that is not planned."""
    final: bool = True
    """Whether the reference rests after the last stamp. If not, nothing is known of that time."""


def find_rates(game: Game) -> dict[int, int]:
    """{i: j} for each equation ẋ_i = x_j of the dynamics, with higher derivatives first."""
    points = game.points
    f, g = game.drift_and_input(points)
    same = np.isclose(f[:, :, None], points[:, None, :], rtol=1e-9, atol=1e-12).all(axis=0)
    left = {i: j for i, j in np.argwhere(same).tolist() if not g[:, i].any()}
    rates: dict[int, int] = {}
    while ready := [i for i, j in left.items() if j not in left]:
        rates |= {i: left.pop(i) for i in ready}
    return rates


def planned_reference(
    game: Game, plan: Plan, rates: Mapping[int, int], stamp: int, now: Array, knots: int
) -> Array:
    """(knots, states) from the present reference on, with NaN where the plan does not tell.

    A planned position gives its rate. A plan that has ended while the reference is elsewhere is
    stale, and tells nothing.
    """
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator  # Slow to import.

    times, wanted = (plan.stamps - stamp) / NANOSECONDS, CELL * np.arange(knots)
    ahead, result = times > CELL / 100, np.full((knots, game.states), np.nan)
    if not ahead.any() or (not plan.final and times[-1] < wanted[-2]):
        return result
    near = slice(max(int(ahead.argmax()) - 1, 0), int(np.searchsorted(times, wanted[-1])) + 2)
    times, rows = times[near], plan.references[near]
    if times[0] > CELL / 100:  # It begins later, so the way there starts from here.
        times, rows = (
            np.append(0, times),
            np.vstack([np.where(np.isnan(rows[0]), np.nan, now), rows]),
        )
    rows = np.where(game.angles, now + np.unwrap(game.error(rows, now), axis=0), rows)
    within, given = np.clip(wanted, times[0], times[-1]), np.isfinite(rows.sum(axis=0))
    # Between the waypoints of a sparse plan, a rate is known best from its position's curve.
    sparse = np.diff(times).max() > 2 * CELL
    for j in sorted(np.flatnonzero(given).tolist(), key=lambda j: j in rates):
        rate = rates.get(j)
        if rate is not None and given[rate] and sparse:
            curve = CubicHermiteSpline(times, rows[:, j], rows[:, rate])
        else:
            curve = PchipInterpolator(times, rows[:, j])
        result[:, j] = curve(within)
        if rate is not None and (sparse or not given[rate]):
            result[:, rate] = curve(within, 1) * (wanted <= times[-1])
    result[0] = np.where(np.isnan(result[0]), np.nan, now)
    return result
