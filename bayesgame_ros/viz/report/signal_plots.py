"""Plots of the signals over time: the inputs against the policy, and the forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayesgame_ros.config import Setup
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import Array
from bayesgame_ros.support.palette import colour
from bayesgame_ros.viz import series
from bayesgame_ros.viz.report import layout

COLUMNS = 2
"""Panels side by side. A signal over a whole log needs the width."""

# The inputs.
_MEASURED = "#999999"
_REBUILT = colour(4)
_PREDICTED = colour(0)

# The forecasts.
_STATE = colour(0)
_INPUT = colour(1)
_BAND_OPACITY = 0.3
_LARGEST_MARGIN = 0.6
"""The most room beyond the measured signal and the typical band, as a share of their range."""


def draw_inputs(
    figure: Any,
    setup: Setup,
    samples: Sequence[Sample],
    posteriors: Sequence[Posterior],
    rebuilt: Sequence[Array] = (),
) -> None:
    """Draw each input as measured, and as the final posterior's policy predicts it from the state.

    `rebuilt` has rows [seconds, inputs], which stand in for the inputs that no sensor measures.
    """
    game = setup.game
    times = series.seconds_since(samples[0].stamp, samples)
    errors, measured = np.hsplit(series.measured_signals(game, samples), [game.states])
    predicted = np.hstack(
        [game.policy(role, each.mean, errors) for role, each in zip(game.roles, posteriors)]
    )
    rebuilt_rows = np.array(rebuilt)
    for index, axes in enumerate(layout.add_panels(figure, game.inputs, COLUMNS, "time (s)")):
        label = layout.escape_math(series.signal_label(setup.quantities[game.states + index]))
        if np.isnan(measured[0, index]):
            label += "\nno sensor"
            if len(rebuilt):
                rebuilt_input = rebuilt_rows[:, 1 + index]
                axes.plot(rebuilt_rows[:, 0], rebuilt_input, color=_REBUILT, linewidth=1.2)
        axes.plot(times, measured[:, index], color=_MEASURED, linewidth=1.2)
        axes.plot(times, predicted[:, index], color=_PREDICTED, linewidth=0.8)
        axes.set_ylabel(label)

    handles = [Line2D([], [], color=_MEASURED, label="measured")]
    if len(rebuilt):
        handles.append(Line2D([], [], color=_REBUILT, label="rebuilt from the motion"))
    handles.append(Line2D([], [], color=_PREDICTED, label="predicted from the state"))
    layout.add_legend(figure, handles)


def draw_forecasts(
    figure: Any,
    setup: Setup,
    forecasts: Sequence[Forecast],
    samples: Sequence[Sample],
    columns: int = COLUMNS,
) -> None:
    """Draw the forecasts of each signal, with what then happened over them.

    States are shown as tracking errors, if the forecasts hold those.
    """
    origin = samples[0].stamp
    times = series.seconds_since(origin, samples)
    as_errors = series.has_tracking_errors(setup, forecasts)
    measured = series.measured_signals(setup.game, samples, as_errors)
    panels = layout.add_panels(figure, len(setup.quantities), columns, "time (s)")
    for signal, axes in enumerate(panels):
        is_state = signal < setup.game.states
        as_error = as_errors and is_state
        curves = [series.signal_forecast(forecast, signal, as_error) for forecast in forecasts]
        for forecast, own_curves in zip(forecasts, curves):
            own_times = series.forecast_times(origin, forecast)
            _draw_forecast(axes, own_times, own_curves, _STATE if is_state else _INPUT)
        axes.plot(times, measured[:, signal], color="black", linewidth=0.6, alpha=0.8)
        _fit_to_typical_band(axes, measured[:, signal], curves)
        axes.set_ylabel(layout.escape_math(series.signal_label(setup.quantities[signal], as_error)))

    handles = [
        Line2D([], [], color="black", linewidth=0.8, label="realised"),
        Line2D([], [], color="grey", label="mean"),
        Patch(color="grey", alpha=_BAND_OPACITY, label="95% band"),
        Line2D([], [], color="grey", linestyle="--", label="envelope"),
    ]
    layout.add_legend(figure, handles)


def _draw_forecast(
    axes: Any, times: Array, curves: series.SignalForecast, line_colour: str
) -> None:
    axes.fill_between(
        times, curves.lower, curves.upper, color=line_colour, alpha=_BAND_OPACITY, linewidth=0
    )
    axes.plot(times, curves.mean, color=line_colour, linewidth=1.4)
    for edge in curves.envelope:
        axes.plot(times, edge, color=line_colour, linestyle="--", linewidth=0.9)


def _fit_to_typical_band(
    axes: Any, measured: Array, forecasts: Sequence[series.SignalForecast]
) -> None:
    """Narrow the y axis to the measured signal and the median extent of the bands.

    An early forecast, or one with nearly unstable draws, would otherwise dwarf all else.
    """
    extents = [(forecast.lower.min(), forecast.upper.max()) for forecast in forecasts]
    shown = np.append(measured, np.median(extents, axis=0))
    low = np.nanmin(shown)
    high = np.nanmax(shown)
    bottom, top = axes.get_ylim()
    if high > low:
        margin = _LARGEST_MARGIN * (high - low)
        axes.set_ylim(max(bottom, low - margin), min(top, high + margin))
