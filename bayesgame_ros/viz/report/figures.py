"""The figures of the report and of `bayesgame paper`.

Each function fills a Matplotlib figure or subfigure, and touches no global state.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayesgame_ros.config import Setup
from bayesgame_ros.config.schema import Quantity
from bayesgame_ros.config.wording import title as weight_title
from bayesgame_ros.forecast.calibration.scoring import realised
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.history import Moment
from bayesgame_ros.inference.posterior import Posterior, value_function
from bayesgame_ros.numerics import NANOSECONDS, Array
from bayesgame_ros.support.palette import colour

MOST_PANELS = 12
_TEXT = 9


def new_figure(width: float, height: float) -> Any:
    return Figure(figsize=(width, height), layout="constrained")


def grid_shape(count: int, columns: int) -> tuple[int, int]:
    count = min(count, MOST_PANELS)
    rows = math.ceil(count / columns)
    return rows, math.ceil(count / rows)


def draw_convergence(
    figure: Any,
    setup: Setup,
    moments: Sequence[Moment],
    players: Sequence[int],
    truth: Sequence[Array] | None = None,
    values: bool = False,
) -> None:
    """A row per player: the weights of Q and R over time, and with `values` those of V."""
    roles = [setup.game.roles[i] for i in players]
    kinds = [("value", "value function V")] * values + [("q", "state cost Q")]
    kinds += [("r", "input cost R")] * any(role.input_size > 1 for role in roles)
    grid = figure.subplots(len(roles), len(kinds), squeeze=False, sharex=True)
    times = np.array([moment.stamp - moments[0].stamp for moment in moments]) / NANOSECONDS
    for row, i, role in zip(grid, players, roles):
        means, stds = np.array([(m.means[i], m.stds[i]) for m in moments]).transpose(1, 2, 0)
        for axes, (kind, title) in zip(row, kinds):
            shown = range(role.size)[getattr(role, kind)][:16]
            style(
                axes, "time (s)" if i == players[-1] else "", "weight ± 2σ", f"{role.name}: {title}"
            )
            if not shown:
                axes.set_axis_off()
                continue
            names = [
                role.names[k] if kind == "value" else weight_title(setup, role, role.names[k])
                for k in shown
            ]
            for order, k in enumerate(shown):
                _band(axes, times, means[k], 2 * stds[k], colour(order), names[order])
                axes.collections[-1].set_alpha(min(0.17, 0.7 / len(shown)))
                axes.lines[-1].set_linestyle("-" if order < 8 else "-.")
                if truth is not None:
                    axes.axhline(truth[i][k], color=colour(order), linestyle="--", linewidth=1)
            # A wide prior would flatten all that follows it, so the view fits the later part.
            later, spread = means[shown, len(times) // 10 :], 2 * stds[shown, len(times) // 3 :]
            edges = [later, later[:, -spread.shape[1] :] + [[[1]], [[-1]]] * spread, 0]
            edges += [] if truth is None else [truth[i][shown]]
            low, high = min(map(np.min, edges)), max(map(np.max, edges))
            margin = 0.12 * (high - low) + 1e-12
            axes.set_ylim(low - margin, high + margin)
            truths = [Line2D([], [], color="grey", linestyle="--", label="truth")] * bool(truth)
            handles = axes.get_legend_handles_labels()[0] + truths
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "labelspacing": 0.2}
            axes.legend(
                handles=handles,
                ncols=1 + len(handles) // 12,
                fontsize=_TEXT - 1,
                frameon=False,
                handlelength=1.4,
                **place,
            )


def draw_inputs(
    figure: Any,
    setup: Setup,
    samples: Sequence[Sample],
    posteriors: Sequence[Posterior],
    rebuilt: Sequence[Array] = (),
) -> None:
    """Each input as measured, and as the final posterior's policy predicts it from the state.

    `rebuilt` has rows [seconds, inputs], for those that no sensor measures.
    """
    game, n = setup.game, setup.game.states
    times, path = _seconds(samples, samples[0].stamp), realised(game, samples, np.zeros(n))
    predicted = np.hstack(
        [game.policy(r, p.mean, path[:, :n]) for r, p in zip(game.roles, posteriors)]
    )
    for k, axes in enumerate(_panels(figure, game.inputs, 2, "time (s)")):
        unmeasured = np.isnan(path[0, n + k])
        if unmeasured and len(rebuilt):
            axes.plot(*np.array(rebuilt)[:, [0, 1 + k]].T, color=colour(4), linewidth=1.2)
        axes.plot(times, path[:, n + k], color="#999999", linewidth=1.2)
        axes.plot(times, predicted[:, k], color=colour(0), linewidth=0.8)
        axes.set_ylabel(label(setup.quantities[n + k]) + "\nno sensor" * bool(unmeasured))
    legend(
        figure,
        [
            Line2D([], [], color="#999999", label="measured"),
            *[Line2D([], [], color=colour(4), label="rebuilt from the motion")]
            * bool(len(rebuilt)),
            Line2D([], [], color=colour(0), label="predicted from the state"),
        ],
    )


def draw_values(
    figure: Any,
    setup: Setup,
    posteriors: Sequence[Posterior],
    reach: Array,
    truth: Sequence[Array] | None = None,
    columns: int = 4,
) -> None:
    """V along each of the first states, with the other errors at zero. `reach` is (states, 2)."""
    game = setup.game
    for j, axes in enumerate(_panels(figure, min(game.states, 4), columns, "")):
        errors = np.outer(np.linspace(reach[j, 0], reach[j, 1], 161), np.eye(game.states)[j])
        curves = [value_function(game, posterior, errors) for posterior in posteriors]
        for i, (role, curve) in enumerate(zip(game.roles, curves)):
            _band(axes, errors[:, j], curve.mean, 2 * curve.std, colour(i), role.name)
            if truth is not None:
                exact = role.value_features(errors) @ truth[i][role.value]
                axes.plot(errors[:, j], exact, color=colour(i), linestyle="--", linewidth=1.2)
        low, high = min(c.mean.min() for c in curves), max(c.mean.max() for c in curves)
        axes.set_ylim(low - 0.1 * (high - low), high + 0.3 * (high - low) + 1e-12)
        style(axes, f"error in {label(setup.quantities[j])}", "value V ± 2σ")
    truths = [Line2D([], [], color="grey", linestyle="--", label="truth")] * bool(truth)
    legend(figure, axes.get_legend_handles_labels()[0] + truths)


def draw_correlation(figure: Any, posterior: Posterior) -> None:
    axes, count = figure.subplots(), len(posterior.names)
    correlation = posterior.covariance / np.outer(posterior.std, posterior.std)
    image = axes.imshow(correlation, vmin=-1, vmax=1, cmap="RdBu_r")
    ticks = range(0, count, math.ceil(count / 20))
    names = [plain(posterior.names[k]) for k in ticks]
    axes.set_xticks(ticks, names, rotation=90, fontsize=_TEXT - 2)
    axes.set_yticks(ticks, names, fontsize=_TEXT - 2)
    axes.set_title(plain(f"{posterior.player}: correlation"), fontsize=_TEXT + 1, loc="left")
    figure.colorbar(image, ax=axes, shrink=0.8, ticks=[-1, 0, 1]).ax.tick_params(
        labelsize=_TEXT - 1
    )


def draw_forecasts(
    figure: Any,
    setup: Setup,
    forecasts: Sequence[Forecast],
    samples: Sequence[Sample],
    signals: Sequence[int],
    columns: int = 2,
) -> None:
    """Forecast fans, with what then happened over them.

    States are shown as tracking errors, if the forecasts hold those.
    """
    game, origin = setup.game, samples[0].stamp
    path, times = realised(game, samples, np.zeros(game.states)), _seconds(samples, origin)
    tracked = bool(setup.file.signals.reference) and all(f.errors.size for f in forecasts)
    if not tracked:
        path[:, : game.states] = [sample.state for sample in samples]
    for j, axes in zip(signals, _panels(figure, len(signals), columns, "time (s)")):
        state = j < game.states
        hue, extents = colour(0 if state else 1), []
        for forecast in forecasts:
            at = forecast.times + (forecast.stamp - origin) / NANOSECONDS
            mean, lower, upper, *edges = (
                forecast.errors if state and tracked else forecast.curves
            )[:, :, j]
            axes.fill_between(at, lower, upper, color=hue, alpha=0.3, linewidth=0)
            extents.append((lower.min(), upper.max()))
            axes.plot(at, mean, color=hue, linewidth=1.4)
            for edge in edges:
                axes.plot(at, edge, color=hue, linestyle="--", linewidth=0.9)
        axes.plot(times, path[:, j], color="black", linewidth=0.6, alpha=0.8)
        # Wild draws or an early forecast can dwarf all else, so the view fits the typical band.
        seen = np.append(path[:, j], np.median(extents, axis=0))
        low, high = np.nanmin(seen), np.nanmax(seen)
        bottom, top = axes.get_ylim()
        if high > low:
            axes.set_ylim(
                max(bottom, low - 0.6 * (high - low)), min(top, high + 0.6 * (high - low))
            )
        axes.set_ylabel(("error in " if state and tracked else "") + label(setup.quantities[j]))
    handles = [
        Line2D([], [], color="black", linewidth=0.8, label="realised"),
        Line2D([], [], color="grey", label="mean"),
        Patch(color="grey", alpha=0.3, label="95% band"),
        Line2D([], [], color="grey", linestyle="--", label="envelope"),
    ]
    legend(figure, handles)


def visited_range(setup: Setup, samples: Sequence[Sample]) -> Array:
    """(states, 2): the domain, or for an LQ game the errors that were seen."""
    game = setup.game
    if not game.is_lq or not samples:
        return game.domain
    errors = realised(game, samples, np.zeros(game.states))[:, : game.states]
    return np.outer(np.abs(errors).max(axis=0) + 1e-9, [-1, 1])


def label(quantity: Quantity) -> str:
    return plain(f"{quantity.name} ({quantity.unit})" if quantity.unit else quantity.name)


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _seconds(samples: Sequence[Sample], origin: int) -> Array:
    return np.array([sample.stamp - origin for sample in samples]) / NANOSECONDS


def _panels(figure: Any, count: int, columns: int, x_label: str) -> list[Any]:
    rows, columns = grid_shape(count, columns)
    count = min(count, MOST_PANELS)
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for k, axes in enumerate(panels):
        style(axes, x_label if k >= count - columns else "", "")
    return panels


def style(axes: Any, x_label: str, y_label: str, title: str = "") -> None:
    axes.set_xlabel(x_label, fontsize=_TEXT)
    axes.set_ylabel(y_label, fontsize=_TEXT)
    if title:
        axes.set_title(plain(title), fontsize=_TEXT + 1, loc="left")
    axes.tick_params(labelsize=_TEXT - 1)
    axes.locator_params(nbins=5)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#EEEEEE", linewidth=0.8)
    axes.set_axisbelow(True)
    axes.margins(x=0)


def _band(axes: Any, x: Array, mean: Array, reach: Array, hue: str, name: str) -> None:
    axes.fill_between(x, mean - reach, mean + reach, color=hue, alpha=0.17, linewidth=0)
    axes.plot(x, mean, color=hue, linewidth=1.4, label=" " * name.startswith("_") + plain(name))


def legend(figure: Any, handles: list[Any]) -> None:
    """Above the panels. A title keeps the room for it free."""
    figure.suptitle(" ", fontsize=_TEXT + 4)
    figure.legend(handles=handles, loc="upper center", ncols=5, fontsize=_TEXT, frameon=False)
