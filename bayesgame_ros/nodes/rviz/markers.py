"""A forecast as RViz markers and as a path."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from visualization_msgs.msg import Marker, MarkerArray

from bayesgame_ros.config import Setup
from bayesgame_ros.config.framing import find_workspace
from bayesgame_ros.config.wording import plus_minus, title
from bayesgame_ros.forecast.calibration.calibration import LEARNING, SHORT, Standing
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.forecast.predictor import Predictor
from bayesgame_ros.game.model import Role
from bayesgame_ros.health.state import ERROR, OK, WARN, Health
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.io.messages.encoding import set_stamp
from bayesgame_ros.nodes.rviz import scenes
from bayesgame_ros.nodes.rviz.sketch import FAINT, Sketch, player_colour, to_points
from bayesgame_ros.numerics import NANOSECONDS, Array

_CAUTION = "#E69F00"
_CAUTIONS = {LEARNING: "Envelope not calibrated yet", SHORT: "Coverage falls short"}
_HEALTH, _HEALTH_LIFETIME = {OK: "#2FD6A2", WARN: _CAUTION, ERROR: "#FF6E5A"}, 3.0
_MOST_WEIGHTS, _HEALTH_LINES = 8, 3


def cleared() -> Any:
    return MarkerArray(markers=[Marker(action=Marker.DELETEALL)])


def draw(
    setup: Setup,
    forecast: Forecast,
    posteriors: Sequence[Posterior],
    lifetime: float,
    standing: Standing | None = None,
    past: Array | None = None,
) -> Any:
    """The array first deletes all earlier markers, and the new ones expire after `lifetime` s.

    `past` is that of a Predictor.
    """
    sketch = Sketch(setup.file.view.frame, lifetime, find_workspace(setup.file))
    scene = scenes.draw_space if setup.positions else scenes.draw_plots
    scene(sketch, setup, forecast, forecast.mean[:0] if past is None else past)
    for i, (role, posterior) in enumerate(zip(setup.game.roles[:4], posteriors)):
        (_panel if setup.positions else _headline)(sketch, setup, i, _costs(setup, role, posterior))
    if standing and standing.state in _CAUTIONS:
        place = sketch.at(0, 0.86 if setup.positions else 1.12)
        sketch.text("calibration", _CAUTIONS[standing.state], place, _CAUTION, 0.06)
    return MarkerArray(markers=cleared().markers + sketch.markers)


def draw_last(setup: Setup, predictor: Predictor, forecast: Forecast, lifetime: float) -> Any:
    """The forecast that the predictor has just made."""
    posteriors = predictor.snapshot.posteriors if predictor.snapshot else ()
    return draw(setup, forecast, posteriors, lifetime, predictor.standing, predictor.past())


def draw_health(setup: Setup, health: Health) -> Any:
    """One text, which expires soon after the estimator has gone."""
    sketch = Sketch(setup.file.view.frame, _HEALTH_LIFETIME, find_workspace(setup.file))
    lines = textwrap.wrap(health.text, 100, max_lines=_HEALTH_LINES, placeholder=" ...")
    sketch.text("health", "\n".join(lines), sketch.at(0, -1.02), _HEALTH[health.level], 0.06)
    return sketch.markers[0]


def mean_path(setup: Setup, forecast: Forecast) -> Any:
    """The mean of the positions; without any, the first state against time."""
    path = Path()
    path.header.frame_id = setup.file.view.frame
    set_stamp(path.header.stamp, forecast.stamp)
    points = (
        scenes.positions(setup, forecast.mean) if setup.positions else scenes.first_plot(forecast)
    )
    for seconds, point in zip(forecast.times, to_points(points)):
        pose = PoseStamped()
        pose.header.frame_id, pose.pose.position = path.header.frame_id, point
        set_stamp(pose.header.stamp, forecast.stamp + round(seconds * NANOSECONDS))
        path.poses.append(pose)
    return path


def _costs(setup: Setup, role: Role, posterior: Posterior) -> list[str]:
    parts = (each[role.q][:_MOST_WEIGHTS] for each in (role.names, posterior.mean, posterior.std))
    return [
        "{}: {} ± {}".format(title(setup, role, name), *plus_minus(mean, 2 * std))
        for name, mean, std in zip(*parts)
    ]


def _panel(sketch: Sketch, setup: Setup, player: int, costs: list[str]) -> None:
    """Beside the workspace: the player's costs, and an arrow that gives its inputs' scale."""
    role, hue = setup.game.roles[player], player_colour(player)
    x, y = 1.3 * (-1) ** (player + 1), 0.62 - 0.8 * (player // 2)
    costs = costs[: _MOST_WEIGHTS // (1 + len(setup.game.roles) // 3)]
    sketch.text("costs", role.name, sketch.at(x, y), hue, 0.12)
    sketch.text("costs", "\n".join(costs), sketch.at(x, y - 0.12 - 0.04 * len(costs)), hue, 0.08)
    push = float(f"{0.25 * sketch.scale / setup.file.view.arrow_scale:.0e}")
    vector, y = np.array([push * setup.file.view.arrow_scale, 0, 0]), y - 0.22 - 0.08 * len(costs)
    sketch.arrow(f"input {role.name}", sketch.at(x, y) - vector, vector, hue, 0.022, 0)
    unit = setup.quantities[setup.game.states + role.inputs.start].unit
    sketch.text(f"input {role.name}", f"{push:g} {unit}", sketch.at(x + 0.16, y), FAINT, 0.07)


def _headline(sketch: Sketch, setup: Setup, player: int, costs: list[str]) -> None:
    """Above the plots."""
    count, hue = min(len(setup.game.roles), 4), player_colour(player)
    x, across = 3.4 * ((player + 0.5) / count - 0.5), 2 if count < 3 else 1
    lines = [",  ".join(costs[k : k + across]) for k in range(0, len(costs), across)][:4]
    sketch.text("costs", setup.game.roles[player].name, sketch.at(x, 1.03), hue, 0.09)
    sketch.text("costs", "\n".join(lines), sketch.at(x, 0.95 - 0.033 * len(lines)), hue, 0.065)
