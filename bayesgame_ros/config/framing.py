"""Where the scene lies that RViz shows. The markers and the launch files agree on it."""

from typing import NamedTuple

from bayesgame_ros.config.schema import GameFile

_MARGIN = 1.25  # Around goals, which the system overshoots.
_HALF_SIDE = 0.7  # Metres: of the workspace that config/bayesgame.rviz frames.


class Workspace(NamedTuple):
    centre: tuple[float, float, float] = 0.0, 0.0, 0.0
    scale: float = 1.0
    """Its size over that which the shipped view frames."""


def find_workspace(file: GameFile) -> Workspace:
    """From the positions' bounds; else from the simulation's goals; else from the domain."""
    size = len(file.states or file.dynamics.A or file.dynamics.f or ())
    names = [state.name for state in file.states] if file.states else [f"x{j}" for j in range(size)]
    places = [p for e in file.simulation.episodes for p in (e.start, e.reference) if p]
    spans = []
    for name in (name for name in file.view.positions if name in names):
        j, (low, high) = names.index(name), file.forecast.bounds.get(name, (None, None))
        visited = [_MARGIN * place[j] for place in places if j < len(place)]
        if low is None or high is None:
            usual = file.domain[j] if file.domain and j < len(file.domain) else (-1.0, 1.0)
            ends = [0.0, *visited] if any(visited) else usual
            low, high = min(ends) if low is None else low, max(ends) if high is None else high
        spans.append((low, high))
    if not spans:
        return Workspace()
    x, y, z = ((low + high) / 2 for low, high in [*spans, (0, 0), (0, 0)][:3])
    return Workspace((x, y, z), max(abs(high - low) for low, high in spans) / 2 / _HALF_SIDE or 1.0)
