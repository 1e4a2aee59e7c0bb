"""A grid of small live plots, as many as the room allows, with a chooser for the others."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesgame_ros.numerics import Array
from bayesgame_ros.viz.qt.qt import QtCore, QtGui, QtWidgets, pg

_WIDTH, _HEIGHT, _MOST = 250, 135, 12  # Pixels that a plot needs, and plots at a time.
_Widget: Any = QtWidgets.QWidget


def pen(hue: str, width: float = 1.0, dashed: bool = False) -> Any:
    style = QtCore.Qt.PenStyle.DashLine if dashed else QtCore.Qt.PenStyle.SolidLine
    return pg.mkPen(hue, width=width, style=style)


def coloured(text: str, hue: str) -> str:
    """Text from a game file is never read as markup."""
    return f'<span style="color: {hue}">{html.escape(text)}</span>'


class Panel:
    """Keeps its items between frames. Those that a frame does not draw are hidden."""

    def __init__(self, plot: Any) -> None:
        self.plot, self._items, self._drawn = plot, dict[object, Any](), set[object]()
        plot.hideButtons()
        plot.setMenuEnabled(False)
        plot.setMouseEnabled(False, False)
        plot.disableAutoRange()
        font = QtGui.QFont()
        font.setPointSize(8)
        for side in ("left", "bottom"):
            axis = plot.getAxis(side)
            axis.setStyle(tickFont=font, maxTickLevel=0, tickLength=3)
            axis.setPen("#808080")
            axis.setTextPen("#404040")
            axis.enableAutoSIPrefix(False)
        plot.getAxis("left").setWidth(42)
        self._title = ""

    def line(self, key: object, x: Array, y: Array, drawn_with: Any) -> None:
        item = self._item(key, lambda: pg.PlotCurveItem(antialias=True, connect="finite"))
        item.setData(
            np.asarray(x, dtype=float),
            np.asarray(y, dtype=float),
            pen=drawn_with,
            antialias=True,
            connect="finite",
        )

    def band(self, key: object, x: Array, edges: Array, hue: str, alpha: float) -> None:
        item, colour = self._item(key, QtWidgets.QGraphicsPathItem), QtGui.QColor(hue)
        colour.setAlphaF(alpha)
        item.setPen(pg.mkPen(None))
        item.setBrush(colour)
        item.setPath(pg.arrayToQPath(np.append(x, x[::-1]), np.append(edges[0], edges[1, ::-1])))

    def image(self, values: Array, colours: Array) -> None:
        """Of values from -1 to 1."""
        self._item("image", pg.ImageItem).setImage(values, lut=colours, levels=(-1, 1))
        self.plot.invertY(True)

    def label(self, key: object, text: str, x: float, y: float, hue: str) -> None:
        item = self._item(key, pg.TextItem)
        if item.toPlainText() != text:
            item.setHtml(f'<span style="font-size: 8pt">{coloured(text, hue)}</span>')
        item.setPos(x, y)

    def finish(self, title: str, x: Sequence[float], y: Sequence[float]) -> None:
        if title != self._title:
            self._title = title
            self.plot.setTitle(html.escape(title), size="9pt", color="#000000")
            self.plot.titleLabel.setMaximumHeight(18)
            self.plot.layout.setRowFixedHeight(0, 18)
        for side, (low, high), count in (("bottom", x, 4), ("left", y, 3)):
            self.plot.getAxis(side).setTicks([_ticks(low, high, count)])
        self.plot.setRange(xRange=x, yRange=y, padding=0)
        for key, item in self._items.items():
            item.setVisible(key in self._drawn)
        self._drawn = set()

    def _item(self, key: object, make: Any) -> Any:
        if key not in self._items:
            self._items[key] = make()
            self.plot.addItem(self._items[key], ignoreBounds=True)
        self._drawn.add(key)
        return self._items[key]


class Panels(_Widget):
    def __init__(self) -> None:
        super().__init__()
        self.legend, self._chooser = QtWidgets.QLabel(), QtWidgets.QComboBox()
        self.legend.setTextFormat(QtCore.Qt.TextFormat.RichText)
        self.legend.setSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
        self.legend.setMinimumHeight(20)
        self._chooser.setSizeAdjustPolicy(QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToContents)
        self._canvas = pg.GraphicsLayoutWidget()
        self._canvas.setBackground("w")
        self._canvas.ci.setContentsMargins(2, 0, 12, 2)
        self._panels: list[Panel] = []
        self._shape, self._groups = (0, 0), list[str]()
        bar, column = QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        bar.addWidget(self.legend, 1)
        bar.addWidget(self._chooser)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(2)
        column.addLayout(bar)
        column.addWidget(self._canvas, 1)

    def arrange(self, titles: Sequence[str]) -> list[tuple[int, Panel]]:
        """The panels that are on show, each with its place among the titles."""
        columns = min(max(self._canvas.width() // _WIDTH, 1), 4, len(titles))
        rows = min(
            max(self._canvas.height() // _HEIGHT, 1), math.ceil(min(len(titles), _MOST) / columns)
        )
        size = min(rows * columns, _MOST, len(titles))
        if self._shape != (size, columns := math.ceil(size / rows)):
            self._shape = size, columns
            self._canvas.clear()
            self._panels = [Panel(self._canvas.addPlot(*divmod(k, columns))) for k in range(size)]
        names = [
            f"{k + 1}-{min(k + size, len(titles))} of {len(titles)}"
            for k in range(0, len(titles), size)
        ]
        if names != self._groups:
            self._groups = names
            self._chooser.clear()
            self._chooser.addItems(names)
            self._chooser.setVisible(len(names) > 1)
        places = range(self._chooser.currentIndex() * size, len(titles))
        for k, panel in enumerate(self._panels):
            panel.plot.setVisible(k < len(places))
        return list(zip(places, self._panels))


def padded(*values: Any) -> tuple[float, float]:
    """A range that holds these, with room above for a label."""
    seen = np.concatenate([np.ravel(each) for each in values])
    low, high = float(np.nanmin(seen)), float(np.nanmax(seen))
    span = high - low or abs(high) or 1.0
    return low - 0.08 * span, high + 0.22 * span


def _ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """Few enough that their labels never meet."""
    rough = max(high - low, 1e-300) / (most + 1)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    return [(value, f"{value:.6g}") for value in values.tolist()]
