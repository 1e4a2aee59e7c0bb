"""The window's pages. Each redraws itself from what a Watcher has heard."""

from typing import Any

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.config.wording import list_habits, meaning, plus_minus, title
from bayesgame_ros.forecast.calibration.scoring import realised
from bayesgame_ros.inference.posterior import value_function
from bayesgame_ros.nodes.topics.watcher import HELD, MISSED, UNSCORED, Watcher
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.support.palette import colour
from bayesgame_ros.viz.qt.panels import Panels, coloured, padded, pen
from bayesgame_ros.viz.qt.qt import QtCore, QtGui, QtWidgets, pg

_VERDICTS = {HELD: colour(2), MISSED: colour(1), UNSCORED: "#808080"}
_ROW = 21  # Pixels.
_Widget: Any = QtWidgets.QWidget


class WeightsPage(Panels):
    """Each weight over time, with a band for each player: the costs, and then V's."""

    def show_news(self, setup: Setup, watcher: Watcher, costs_only: bool = False) -> None:
        moments = watcher.history.moments
        rows = (
            _weights(setup, "q")
            | _weights(setup, "r")
            | ({} if costs_only else _weights(setup, "value"))
        )
        self.legend.setText(f"{_players(setup)} &nbsp; ± 2σ, against seconds")
        if len(moments) < 2:
            return
        times = np.array([moment.stamp - moments[0].stamp for moment in moments]) / NANOSECONDS
        for place, panel in self.arrange(list(rows)):
            name = list(rows)[place]
            curves = {
                i: np.array([(m.means[i][k], m.stds[i][k]) for m in moments]).T
                for i, k in rows[name].items()
            }
            bands = {i: mean + [[-2], [2]] * std for i, (mean, std) in curves.items()}
            # A wide prior would flatten all that follows it.
            low, high = padded(0, *(band[:, len(times) // 3 :] for band in bands.values()))
            for i, (mean, _) in curves.items():
                panel.band((i, "band"), times, np.clip(bands[i], low, high), colour(i), 0.2)
                panel.line(i, times, mean, pen(colour(i)))
            panel.finish(name, (0, times[-1] or 1), (low, high))


class CostsPage(_Widget):
    """A table of the costs and the habits, and below it as much of their history as fits."""

    def __init__(self) -> None:
        super().__init__()
        self.table, self._history = QtWidgets.QTableWidget(), WeightsPage()
        self.table.setEditTriggers(QtWidgets.QAbstractItemView.EditTrigger.NoEditTriggers)
        self.table.setAlternatingRowColors(True)
        self.table.horizontalHeader().setSectionResizeMode(QtWidgets.QHeaderView.ResizeMode.Stretch)
        self.table.verticalHeader().setMinimumSectionSize(_ROW)
        self.table.verticalHeader().setDefaultSectionSize(_ROW)
        self.table.verticalHeader().hide()
        column = QtWidgets.QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.table)
        column.addWidget(self._history, 1)

    def show_news(self, setup: Setup, watcher: Watcher) -> None:
        roles, table = setup.game.roles, self.table
        costs = [
            [name, *(self._cell(watcher, role.name, own.get(i)) for i, role in enumerate(roles))]
            for name, own in (_weights(setup, "q") | _weights(setup, "r")).items()
        ]
        habits = _habit_rows(setup, watcher)
        rows = [*costs, *habits] if len(costs) < 8 else [*habits, *costs]
        if (table.rowCount(), table.columnCount()) != (len(rows), len(rows[0])):
            table.setRowCount(len(rows))
            table.setColumnCount(len(rows[0]))
        for k, name in enumerate(["estimate ± 2σ", *(role.name for role in roles)]):
            table.setHorizontalHeaderItem(k, header := QtWidgets.QTableWidgetItem(name))
            header.setForeground(QtGui.QColor(colour(k - 1) if k else "#595959"))
        for j, row in enumerate(rows):
            for k, text in enumerate(row):
                if not (item := table.item(j, k)) or item.text() != text:
                    table.setItem(j, k, item := QtWidgets.QTableWidgetItem(text))
                    item.setToolTip(text.replace("<", "‹"))
                    if k:
                        item.setTextAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
        needed = table.horizontalHeader().height() + _ROW * len(rows) + 4
        self._history.setVisible(room := self.height() - needed > 125)
        table.setMaximumHeight(needed if room else 2**24 - 1)
        table.setMinimumHeight(needed if room else 0)
        if room:
            self._history.show_news(setup, watcher, costs_only=True)

    def _cell(self, watcher: Watcher, player: str, k: int | None) -> str:
        posterior = watcher.posteriors[player]
        return "" if k is None else " ± ".join(plus_minus(posterior.mean[k], 2 * posterior.std[k]))


class ForecastPage(Panels):
    """The newest forecast, and to the left of now the newest one whose horizon has passed."""

    def show_news(self, setup: Setup, watcher: Watcher) -> None:
        game, forecasts, samples = setup.game, list(watcher.forecasts), list(watcher.samples)
        forecasts = [each for each in forecasts if each.errors.size] or forecasts
        if not (forecasts and samples):
            self.legend.setText("Waiting for a forecast")
            return
        now, horizon = max(forecasts[-1].stamp, samples[-1].stamp), forecasts[-1].times[-1]
        judged = [f for f in forecasts if f.stamp in watcher.verdicts][-1:]
        passed = [f for f in judged if now - f.stamp < (horizon + 1) * NANOSECONDS]
        since = min([round(now - horizon * NANOSECONDS), *(f.stamp for f in passed)])
        verdict = watcher.verdicts[passed[0].stamp] if passed else ""
        shown = [(forecasts[-1], colour(0)), *((f, _VERDICTS[verdict]) for f in passed)]
        samples = [sample for sample in samples if sample.stamp >= since] or samples[-1:]
        times = np.array([sample.stamp - now for sample in samples]) / NANOSECONDS
        path = realised(game, samples, np.zeros(game.states))
        tracked = bool(setup.file.signals.reference) and all(f.errors.size for f, _ in shown)
        if not tracked:
            path[:, : game.states] = [sample.state for sample in samples]
        titles = [
            "error in " * (tracked and j < game.states) + q.name + f" ({q.unit})" * bool(q.unit)
            for j, q in enumerate(setup.quantities)
        ]
        earlier = coloured(f"earlier one: {verdict}", shown[-1][1]) * bool(passed)
        self.legend.setText(f"measured &nbsp; {coloured('forecast', colour(0))} &nbsp; {earlier}")
        self.legend.setToolTip("A forecast is not scored if the reference steps or the data pause.")
        for j, panel in self.arrange(titles):
            curves = [
                (f.errors if tracked and j < game.states else f.curves)[:, :, j] for f, _ in shown
            ]
            low, high = padded(path[:, j], *(each[1:3] for each in curves))
            reach = high - low  # An envelope that is far wider than the rest is cut off.
            low, high = padded(
                path[:, j], *(np.clip(each, low - reach, high + reach) for each in curves)
            )
            for key, ((forecast, hue), (mean, *edges)) in enumerate(zip(shown, curves)):
                at = forecast.times + (forecast.stamp - now) / NANOSECONDS
                band, envelope = np.split(np.clip(edges, low, high), 2)
                panel.band((key, "envelope"), at, envelope, hue, 0.15)
                panel.band((key, "band"), at, band, hue, 0.25)
                panel.line((key, "mean"), at, mean, pen(hue))
            panel.line("path", times, path[:, j], pen("#000000"))
            panel.line("now", np.zeros(2), np.array([low, high]), pen("#606060", dashed=True))
            panel.label("now label", "now", 0, high, "#606060")
            if passed:
                panel.label("verdict", verdict, -horizon - 0.25, high, shown[1][1])
            panel.finish(titles[j], (-horizon - 0.25, horizon), (low, high))


class ValuePage(Panels):
    def show_news(self, setup: Setup, watcher: Watcher) -> None:
        game, samples = setup.game, list(watcher.samples)[::5]
        reach = game.domain
        if game.is_lq and samples:
            errors = realised(game, samples, np.zeros(game.states))[:, : game.states]
            reach = np.outer(np.abs(errors).max(axis=0) + 1e-9, [-1, 1])
        self.legend.setText(f"{_players(setup)} &nbsp; cost to go ± 2σ")
        names = [quantity.name for quantity in setup.quantities[: game.states]]
        for j, panel in self.arrange(names):
            errors = np.outer(np.linspace(reach[j, 0], reach[j, 1], 41), np.eye(game.states)[j])
            curves = [value_function(game, watcher.posteriors[r.name], errors) for r in game.roles]
            low, high = padded(*(curve.mean for curve in curves))
            for i, (mean, std) in enumerate(curves):
                edges = np.clip([mean - 2 * std, mean + 2 * std], low, high)
                panel.band((i, "band"), errors[:, j], edges, colour(i), 0.2)
                panel.line(i, errors[:, j], mean, pen(colour(i)))
            panel.finish(f"V along {names[j]}", reach[j], (low, high))


class CorrelationPage(Panels):
    """Of each player's weights."""

    def show_news(self, setup: Setup, watcher: Watcher) -> None:
        ends = coloured("-1", colour(0)), coloured("+1", colour(1))
        self.legend.setText("Correlation of the weights, from {} through white to {}".format(*ends))
        table = pg.ColorMap([0, 0.5, 1], [colour(0), "#FFFFFF", colour(1)]).getLookupTable(nPts=255)
        for i, panel in self.arrange([role.name for role in setup.game.roles]):
            role = setup.game.roles[i]
            posterior, size = watcher.posteriors[role.name], role.size
            panel.image(posterior.covariance / np.outer(posterior.std, posterior.std), table)
            panel.finish(role.name, (0, size), (0, size))
            parts = {"V": role.value, "Q": role.q, "R": role.r}.items()
            ticks = [((p.start + p.stop) / 2, name) for name, p in parts if p.stop > p.start]
            for side in ("left", "bottom"):
                panel.plot.getAxis(side).setTicks([ticks])


def _players(setup: Setup) -> str:
    return " &nbsp; ".join(
        coloured(role.name, colour(i)) for i, role in enumerate(setup.game.roles)
    )


def _weights(setup: Setup, part: str) -> dict[str, dict[int, int]]:
    """For each name of a weight, its place among those of each player that has it."""
    rows: dict[str, dict[int, int]] = {}
    for i, role in enumerate(setup.game.roles):
        for k in range(role.size)[getattr(role, part)]:
            name = role.names[k]
            plain = title(setup, role, name) if part == "q" and meaning(setup, role, name) else ""
            rows.setdefault(f"{plain}  {name}".strip(), {})[i] = k
    return rows


def _habit_rows(setup: Setup, watcher: Watcher) -> list[list[str]]:
    rows = {kind: [kind] for kind in ("delay", "feedforward", "offset")}
    for role in setup.game.roles:
        heard = watcher.habits.get(role.name)
        found = list_habits(setup, role, heard, False) if heard else []
        for kind, row in rows.items():
            own = [h for h in found if h.name.startswith(kind)]
            texts = [f"{h.name.partition(' of ')[2]} {h.figure}".strip() for h in own]
            row.append(", ".join(texts) or "none found" * bool(heard))
    return list(rows.values())
