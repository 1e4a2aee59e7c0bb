"""The two scenes for RViz: the system in its workspace, or its signals against time."""

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.forecast.exogenous.track import CELL
from bayesgame_ros.forecast.forecaster import CURVES, Forecast
from bayesgame_ros.forecast.plan import find_rates
from bayesgame_ros.nodes.rviz.sketch import FAINT, INK, Sketch, dimmed, player_colour
from bayesgame_ros.numerics import Array, Indices

FORECAST, GOAL, _BOUND = "#56B4E9", "#F0E442", "#E0605A"
_BAND, _ENVELOPE = 0.65, 0.3  # Their opacities.
_MOST_POINTS, _MOST_PLOTS = 21, 9
_THINNEST = 0.025  # A tube is drawn at least this wide, or the mean would hide it.
_TRAIL = 8.0  # Seconds.
_WIDTH, _TOP, _BOTTOM = 1.5, 0.62, -0.78  # Of the plots: from now to the horizon, and their edges.
_SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])


def positions(setup: Setup, rows: Array) -> Array:
    return np.pad(rows[:, setup.positions], ((0, 0), (0, 3 - len(setup.positions))))


def draw_space(sketch: Sketch, setup: Setup, forecast: Forecast, past: Array) -> None:
    """`past` has the states and inputs, cell by cell up to now."""
    game, steps = setup.game, _steps(forecast)
    mean, lower, upper, low, high = (positions(setup, getattr(forecast, c)) for c in CURVES)
    _draw_bounds(sketch, setup)
    trail = positions(setup, past[-round(_TRAIL / CELL) :])
    sketch.line("path", np.vstack([trail, mean[:1]]), FAINT, 0.012)
    _draw_tube(sketch, setup, "envelope", low[steps], high[steps], _ENVELOPE, 1)
    _draw_tube(sketch, setup, "band", lower[steps], upper[steps], _BAND, 2)
    sketch.line("mean", mean, FORECAST, 0.012, 3)
    goal = positions(setup, forecast.reference[None])[0]
    sketch.ring("goal", goal, 0.065, GOAL, 0.012, 4)
    beyond = np.array([0, 0.12 if goal[1] >= mean[0, 1] else -0.12, 0.02])
    sketch.text("goal", "goal", goal + sketch.scale * beyond, GOAL, 0.07)
    sketch.ring("system", mean[0], 0.02, INK, 0.04, 8)
    for i, role in enumerate(game.roles):  # The first inputs push along the positions' axes.
        inputs = forecast.mean[0, game.states :][role.inputs][: len(setup.positions)]
        vector = setup.file.view.arrow_scale * np.pad(inputs, (0, 3 - len(inputs)))
        sketch.arrow(f"input {role.name}", mean[0], vector, player_colour(i), 0.022, 5 + i % 3)


def draw_plots(sketch: Sketch, setup: Setup, forecast: Forecast, past: Array) -> None:
    """A row for each signal, with now in the middle."""
    shown, steps, horizon = _plotted(setup), _steps(forecast), forecast.times[-1]
    pitch = (_TOP - _BOTTOM) / len(shown)
    ago = CELL * (np.arange(-len(past), 0) + 0.5)
    past, ago = past[ago >= -horizon], ago[ago >= -horizon]
    for row, (j, player) in enumerate(shown):
        floor, name = _TOP - pitch * (row + 0.9), setup.quantities[j].name
        hue = FORECAST if player is None else player_colour(player)
        low, high = _range(forecast, past, j)

        def place(
            times: Array,
            values: Array,
            floor: float = floor,
            span: tuple[float, float] = (low, high),
        ) -> Array:
            heights = floor + 0.8 * pitch * (np.clip(values, *span) - span[0]) / (span[1] - span[0])
            return np.column_stack([_WIDTH * times / horizon, heights, 0 * times])

        mean, *edges = (place(forecast.times, getattr(forecast, c)[:, j])[steps] for c in CURVES)
        for layer, (kind, share) in enumerate([("envelope", _ENVELOPE), ("band", _BAND)], 1):
            below, above = edges[4 - 2 * layer :][:2]
            quads = np.stack([below[:-1], below[1:], above[1:], above[:-1]], axis=1)
            sketch.area(kind, quads, dimmed(hue, share), layer)
        own = "mean" if player is None else f"input {setup.game.roles[player].name}"
        sketch.line(own, mean, hue, 0.011, 3)
        if np.isfinite(past[:, j]).all():
            sketch.line("path", np.vstack([place(ago, past[:, j]), mean[:1]]), INK, 0.008, 3)
        corners = place(horizon * np.array([-1.0, -1, 1]), np.array([high, low, low]))
        corners[1:, 1] -= 0.05 * pitch
        sketch.line("axes", corners, FAINT, 0.004)
        size = min(0.05, 0.3 * pitch)
        for corner, value, inward in zip(corners, (high, low), (-1, 1)):
            sketch.text(
                "axes", f"{value:.2g}", corner + np.array([-0.1, inward * size / 2, 0]), FAINT, size
            )
        unit = f"\n({unit})" if (unit := setup.quantities[j].unit) and pitch > 0.2 else ""
        sketch.text(
            "signals", name + unit, sketch.at(_WIDTH + 0.22, floor + 0.4 * pitch), hue, 0.055
        )
    sketch.line("axes", [sketch.at(0, _TOP), sketch.at(0, _BOTTOM)], FAINT, 0.004, 4)
    for share in np.linspace(-1, 1, 5):
        label = f"{share * horizon:+.2g} s" if share else "now"
        sketch.text("axes", label, sketch.at(_WIDTH * share, _BOTTOM - 0.04), INK, 0.055)


def first_plot(forecast: Forecast) -> Array:
    """The mean of the first state against time."""
    low, high = _range(forecast, forecast.mean[:0], 0)
    heights = 0.25 * ((forecast.mean[:, 0] - low) / (high - low) - 0.5)
    return np.column_stack([_WIDTH * forecast.times / forecast.times[-1], heights, 0 * heights])


def _steps(forecast: Forecast) -> Indices:
    return np.unique(np.linspace(0, len(forecast.times) - 1, _MOST_POINTS).round().astype(int))


def _plotted(setup: Setup) -> list[tuple[int, int | None]]:
    """Each signal and its player. A large game shows its positions and each first input."""
    game = setup.game
    few = game.states + game.inputs <= _MOST_PLOTS
    inputs: list[tuple[int, int | None]] = [
        (game.states + k, i)
        for i, role in enumerate(game.roles[: _MOST_PLOTS // 2])
        for k in range(game.inputs)[role.inputs][: None if few else 1]
    ]
    states = [j for j in range(game.states) if few or j not in find_rates(game).values()]
    return [*((j, None) for j in states[: _MOST_PLOTS - len(inputs)]), *inputs]


def _range(forecast: Forecast, past: Array, j: int) -> tuple[float, float]:
    """It holds zero, the past and the band. An envelope far wider than those is cut off."""
    seen = np.concatenate([[0], past[:, j], forecast.lower[:, j], forecast.upper[:, j]])
    low, high = np.nanmin(seen), np.nanmax(seen)
    room = (high - low) / 2 + 1e-12
    low = max(min(forecast.envelope_lower[:, j].min(), low), low - room)
    return low, max(min(max(forecast.envelope_upper[:, j].max(), high), high + room), low + 1e-12)


def _draw_bounds(sketch: Sketch, setup: Setup) -> None:
    """Each bound on x or y, across the workspace."""
    ends = np.array([sketch.at(-0.7, -0.7), sketch.at(0.7, 0.7)])
    given = [setup.forecast_options.bounds.get(j, (-np.inf, np.inf)) for j in setup.positions[:2]]
    for axis, bounds in enumerate(given):
        ends[:, axis] = np.where(np.isfinite(bounds), bounds, ends[:, axis])
    edges = []
    for axis, side in np.argwhere(np.isfinite(given)):
        edges.append(ends.copy())
        edges[-1][:, axis] = ends[side, axis]
    sketch.line("bounds", np.reshape(edges, (-1, 3)), _BOUND, 0.012, pairs=True)


def _draw_tube(
    sketch: Sketch, setup: Setup, name: str, low: Array, high: Array, share: float, layer: int
) -> None:
    """The boxes of all times, and what their edges sweep from each to the next."""
    solid = len(setup.positions) == 3
    half = np.maximum((high - low) / 2, _THINNEST * sketch.scale / layer) * [1, 1, solid]
    faces = [_SQUARE]
    if solid:
        faces = [
            np.roll(_SQUARE + np.array([0, 0, side]), axis, 1)
            for axis in range(3)
            for side in (0, 1)
        ]
    boxes = ((low + high) / 2)[:, None, None] + (2 * np.array(faces) - 1) * half[:, None, None]
    turned = np.roll(boxes, 1, axis=2)
    swept = np.stack([boxes[:-1], turned[:-1], turned[1:], boxes[1:]], axis=3)
    if solid:  # Two pairs of faces hold all twelve edges.
        quads = np.concatenate(
            [boxes[[0, -1]].reshape(-1, 4, 3), swept[:, [0, 1, 2, 3]].reshape(-1, 4, 3)]
        )
        sketch.area(name, quads, FORECAST, 0, share / 4)
    else:
        quads = np.concatenate([boxes.reshape(-1, 4, 3), swept.reshape(-1, 4, 3)])
        sketch.area(name, quads, dimmed(FORECAST, share), layer)
