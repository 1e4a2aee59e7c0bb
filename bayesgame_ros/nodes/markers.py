"""A forecast as RViz markers and as a path."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from visualization_msgs.msg import Marker, MarkerArray

from bayesgame_ros.config import Setup
from bayesgame_ros.forecast.calibration import LEARNING, SHORT, Standing
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.health.state import ERROR, OK, WARN, Health
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import NANOSECONDS, Array, Indices
from bayesgame_ros.palette import colour
from bayesgame_ros.signals.encoding import set_stamp

_MOST_POINTS = 21
_ARROWS = 4
_MOST_PLOTS = 8
_FORECAST = "#56B4E9"
_CAUTION = "#E69F00"
_CAUTIONS = {LEARNING: "Envelope not calibrated yet", SHORT: "Coverage falls short"}
_HEALTH, _HEALTH_LIFETIME = {OK: "#009E73", WARN: _CAUTION, ERROR: "#D55E00"}, 3.0
_LINE = 0.006


def cleared() -> Any:
    return MarkerArray(markers=[Marker(action=Marker.DELETEALL)])


def draw(
    setup: Setup,
    forecast: Forecast,
    posteriors: Sequence[Posterior],
    lifetime: float,
    standing: Standing | None = None,
) -> Any:
    """The array first deletes all earlier markers, and the new ones expire after `lifetime` s."""
    sketch = _Sketch(setup.file.view.frame, lifetime)
    steps = np.unique(np.linspace(0, len(forecast.times) - 1, _MOST_POINTS).round().astype(int))
    top = (_in_space if setup.positions else _against_time)(sketch, setup, forecast, steps)
    for i, (role, posterior) in enumerate(zip(setup.game.roles, posteriors)):
        parts = zip(role.names[role.cost][:6], posterior.mean[role.cost], posterior.std[role.cost])
        text = "\n".join([role.name, *(f"{name}={m:.3g}±{2 * s:.2g}" for name, m, s in parts)])
        sketch.text("costs", text, top + np.array([0.6 * i, 0, 0]), colour(i + 1))
    if standing and standing.state in _CAUTIONS:
        place = top + np.array([0.3 * (len(posteriors) - 1), 0.3, 0])
        sketch.text("calibration", _CAUTIONS[standing.state], place, _CAUTION)
    return MarkerArray(markers=cleared().markers + sketch.markers)


def draw_health(setup: Setup, health: Health) -> Any:
    """One text, which expires soon after the estimator has gone. RViz can draw only ASCII."""
    sketch, lines = _Sketch(setup.file.view.frame, _HEALTH_LIFETIME), textwrap.wrap(health.text, 70)
    text = "\n".join(lines[:6] + ["..."] * (len(lines) > 6)).replace("ε", "epsilon")
    place = np.array([0, -1.0, 0]) if setup.positions else np.array([0.75, 1.1, 0])
    sketch.text("health", text.encode("ascii", "replace").decode(), place, _HEALTH[health.level])
    return sketch.markers[0]


def mean_path(setup: Setup, forecast: Forecast) -> Any:
    """The mean of the positions; without any, the first state against time."""
    path = Path()
    path.header.frame_id = setup.file.view.frame
    set_stamp(path.header.stamp, forecast.stamp)
    points = (
        _positions(setup, forecast.mean) if setup.positions else _plot(forecast, 0, forecast.mean)
    )
    for seconds, point in zip(forecast.times, _points(points)):
        pose = PoseStamped()
        pose.header.frame_id, pose.pose.position = path.header.frame_id, point
        set_stamp(pose.header.stamp, forecast.stamp + round(seconds * NANOSECONDS))
        path.poses.append(pose)
    return path


class _Sketch:
    """Markers carry no stamp, so that RViz draws them with the newest transform."""

    def __init__(self, frame: str, lifetime: float) -> None:
        self._frame, self._lifetime = frame, round(lifetime * NANOSECONDS)
        self.markers: list[Any] = []

    def add(
        self,
        name: str,
        kind: int,
        points: Array,
        hue: str,
        scale: Sequence[float],
        alpha: float = 1,
    ) -> Any:
        marker = Marker(ns=name, id=len(self.markers), type=kind, points=_points(points))
        marker.header.frame_id = self._frame
        set_stamp(marker.lifetime, self._lifetime)
        marker.scale.x, marker.scale.y, marker.scale.z = map(float, scale)
        marker.color.r, marker.color.g, marker.color.b = (c / 255 for c in bytes.fromhex(hue[1:]))
        marker.color.a = float(alpha)
        self.markers.append(marker)
        return marker

    def line(
        self, name: str, points: Array, hue: str, width: float, kind: int = Marker.LINE_STRIP
    ) -> None:
        self.add(name, kind, points, hue, (width, 0, 0))

    def arrow(self, name: str, tail: Array, vector: Array, hue: str) -> None:
        if np.linalg.norm(vector) > 2 * _LINE:  # RViz cannot orient an arrow of no length.
            self.add(
                name, Marker.ARROW, np.array([tail, tail + vector]), hue, (_LINE, 3 * _LINE, 0)
            )

    def text(self, name: str, text: str, place: Array, hue: str) -> None:
        marker = self.add(name, Marker.TEXT_VIEW_FACING, np.zeros((0, 3)), hue, (0, 0, 0.05))
        marker.text, marker.pose.position = text, _points(place[None])[0]


def _in_space(sketch: _Sketch, setup: Setup, forecast: Forecast, steps: Indices) -> Array:
    """The band as filled boxes and the envelope as their outlines. Returns the labels' place."""
    game = setup.game
    mean, lower, upper, low, high = (
        _positions(setup, curve)
        for curve in (
            forecast.mean,
            forecast.lower,
            forecast.upper,
            forecast.envelope_lower,
            forecast.envelope_upper,
        )
    )
    sketch.line("mean", mean, _FORECAST, 1.5 * _LINE)
    corners = np.array(
        [[k & 1, k >> 1 & 1, k >> 2] for k in range(8 if len(setup.positions) == 3 else 4)]
    )
    edges = [
        c
        for a in corners
        for b in corners
        if (b - a).min() == 0 and (b - a).sum() == 1
        for c in (a, b)
    ]
    outlines = low[steps, None] + np.array(edges) * np.maximum(high - low, 1e-4)[steps, None]
    sketch.line("envelope", outlines.reshape(-1, 3), _FORECAST, _LINE / 3, Marker.LINE_LIST)
    for t in steps:
        size = np.maximum(upper[t] - lower[t], _LINE / 2)
        box = sketch.add("band", Marker.CUBE, np.zeros((0, 3)), _FORECAST, size.tolist(), 0.4)
        box.pose.position = _points((upper[t : t + 1] + lower[t]) / 2)[0]
    for i, role in enumerate(game.roles):  # The first inputs push along the positions' axes.
        inputs = forecast.mean[:, game.states :][:, role.inputs][:, : len(setup.positions)]
        vectors = setup.file.view.arrow_scale * np.pad(inputs, ((0, 0), (0, 3 - inputs.shape[1])))
        for t in steps[:: max(len(steps) // _ARROWS, 1)]:
            sketch.arrow(f"input {role.name}", mean[t], vectors[t], colour(i + 1))
    return np.array([mean[0, 0] - 0.3, mean[:, 1].max() + 0.35, mean[:, 2].max()])


def _against_time(sketch: _Sketch, setup: Setup, forecast: Forecast, steps: Indices) -> Array:
    """A plot per signal in the x-y plane, each fitted to its own height."""
    n, signals = setup.game.states, len(setup.quantities)
    shown = [*range(min(n, _MOST_PLOTS)), *range(n, min(signals, n + _MOST_PLOTS))]
    owners = [i for i, role in enumerate(setup.game.roles) for _ in range(role.input_size)]
    for row, j in enumerate(shown):
        hue = _FORECAST if j < n else colour(owners[j - n] + 1)
        curves = (
            forecast.mean,
            forecast.lower,
            forecast.upper,
            forecast.envelope_lower,
            forecast.envelope_upper,
        )
        mean, lower, upper, low, high, zero = (
            _plot(forecast, j, curve, row)[steps] for curve in (*curves, 0 * forecast.mean)
        )
        sketch.line("mean", mean, hue, _LINE)
        sketch.line("envelope", low, hue, _LINE / 3)
        sketch.line("envelope", high, hue, _LINE / 3)
        strips = np.stack(
            [lower[:-1], lower[1:], upper[1:], lower[:-1], upper[1:], upper[:-1]], axis=1
        )
        sketch.add("band", Marker.TRIANGLE_LIST, strips.reshape(-1, 3), hue, (1, 1, 1), 0.4)
        text = f"{setup.quantities[j].name}\n{forecast.mean[0, j]:.3g}"
        sketch.text("signals", text, np.array([-0.25, -0.3 * row, 0]), hue)
        for t in range(0, len(steps) if j >= n else 0, max(len(steps) // _ARROWS, 1)):
            name = setup.game.roles[owners[j - n]].name
            sketch.arrow(f"input {name}", zero[t], mean[t] - zero[t], hue)
    return np.array([0.3, 0.4, 0])


def _plot(forecast: Forecast, j: int, curve: Array, row: int = 0) -> Array:
    """Signal j of a curve, in a box of 1.5 m by 0.25 m that holds zero and the envelope."""
    low = min(forecast.envelope_lower[:, j].min(), 0)
    high = max(forecast.envelope_upper[:, j].max(), 0)
    y = 0.25 * ((curve[:, j] - low) / max(high - low, 1e-12) - 0.5) - 0.3 * row
    return np.column_stack([1.5 * forecast.times / forecast.times[-1], y, 0 * y])


def _positions(setup: Setup, curve: Array) -> Array:
    return np.pad(curve[:, setup.positions], ((0, 0), (0, 3 - len(setup.positions))))


def _points(rows: Array) -> list[Any]:
    return [Point(x=x, y=y, z=z) for x, y, z in rows.tolist()]
