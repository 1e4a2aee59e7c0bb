"""The strip at the top of the window that shows the health."""

from bayesgame_ros.health.state import ERROR, OK, WARN, Health
from bayesgame_ros.viz.qt.binding import QLabel, QScrollArea, QtCore, QtWidgets

_BACKGROUNDS = {OK: "#E3F3EE", WARN: "#FBE9DC", ERROR: "#F6C9C0"}
_MOST_LINES = 3
"""A longer text scrolls, so that it never takes the room of the page."""
_PADDING = 4
_LEAST_LABEL_WIDTH = 100
"""Without a least width of its own, a label widens the window to its longest word."""


class HealthBanner(QScrollArea):
    """Shows the health's text on a background whose colour tells its level."""

    def __init__(self) -> None:
        super().__init__()
        self.label = WrappingLabel()
        self._level = ""
        self.setWidget(self.label)
        self.setWidgetResizable(True)
        self.setFrameShape(QtWidgets.QFrame.Shape.NoFrame)

    def show_health(self, health: Health) -> None:
        """Show this health, and take the height that its text needs at the present width."""
        if self.label.text() != health.text or self._level != health.level:
            self._level = health.level
            self.label.setText(health.text)
            self.label.setStyleSheet(
                f"background: {_BACKGROUNDS[health.level]}; color: black; padding: {_PADDING}px"
            )
        needed = self.label.heightForWidth(self.viewport().width())
        allowed = 2 * _PADDING + _MOST_LINES * self.label.fontMetrics().lineSpacing()
        self.setFixedHeight(min(needed, allowed))


class WrappingLabel(QLabel):
    """A label that wraps its text, and never reads it as markup."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setMinimumWidth(_LEAST_LABEL_WIDTH)
