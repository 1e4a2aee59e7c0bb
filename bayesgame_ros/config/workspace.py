"""Where the scene lies that RViz shows. The markers and the launch files agree on it.

The launch files ask before the game is built, so a list that is too short is passed over here, and
is reported when the game is loaded.
"""

from typing import NamedTuple

from bayesgame_ros.config.schema import GameFile

_MARGIN = 1.25  # Around goals, which the system overshoots.
_HALF_SIDE = 0.7  # Metres: of the workspace that config/bayesgame.rviz frames.
_DEFAULT_RANGE = (-1.0, 1.0)  # That of a game without a domain.


class Workspace(NamedTuple):
    """The cube in which the system moves."""

    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)
    scale: float = 1.0
    """Its size over that which the shipped view frames."""


def find_workspace(file: GameFile) -> Workspace:
    """Return the workspace of the states in `view.positions`."""
    names = file.state_names
    ranges = [_find_range(file, names.index(name)) for name in file.view.positions if name in names]
    if not ranges:
        return Workspace()
    centre = [0.0, 0.0, 0.0]
    for axis, (low, high) in enumerate(ranges):
        centre[axis] = (low + high) / 2
    x, y, z = centre
    half_side = max(abs(high - low) for low, high in ranges) / 2
    return Workspace(centre=(x, y, z), scale=half_side / _HALF_SIDE if half_side else 1.0)


def _find_range(file: GameFile, state: int) -> tuple[float, float]:
    """Return a state's bounds, with an end of its usual range for each one that is open."""
    low, high = file.forecast.bounds.get(file.state_names[state], (None, None))
    usual_low, usual_high = _find_usual_range(file, state)
    return usual_low if low is None else low, usual_high if high is None else high


def _find_usual_range(file: GameFile, state: int) -> tuple[float, float]:
    """Return the range of the simulation's starts and goals, or else the domain."""
    visited = []
    for episode in file.simulation.episodes:
        for place in (episode.start, episode.reference):
            if place and state < len(place):
                visited.append(_MARGIN * place[state])
    if any(visited):
        return min(0.0, *visited), max(0.0, *visited)
    if file.domain and state < len(file.domain):
        return min(file.domain[state]), max(file.domain[state])
    return _DEFAULT_RANGE
