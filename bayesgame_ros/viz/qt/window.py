"""The live view: a widget for rqt, and for `bayesgame view`."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from bayesgame_ros.config import Setup
from bayesgame_ros.forecast.calibration.calibration import LEARNING
from bayesgame_ros.health.state import ERROR, OK, WARN, Health
from bayesgame_ros.nodes.support.domain import reach
from bayesgame_ros.nodes.support.runtime import ros
from bayesgame_ros.nodes.topics.watcher import Watcher
from bayesgame_ros.viz.qt import pages
from bayesgame_ros.viz.qt.qt import QtCore, QtWidgets

_PAGES = {
    "Costs": pages.CostsPage,
    "Forecast": pages.ForecastPage,
    "Weights": pages.WeightsPage,
    "Correlation": pages.CorrelationPage,
    "Value": pages.ValuePage,
}
PAGES = tuple(_PAGES)
_TINTS = {OK: "#E3F3EE", WARN: "#FBE9DC", ERROR: "#F6C9C0"}
_HEALTH_LINES = 3
_Widget: Any = QtWidgets.QWidget


class Window(_Widget):
    """It polls and draws on the interface's thread. A game is loaded on another."""

    def __init__(self, context: Any = None) -> None:
        super().__init__()
        self.setObjectName("BayesGame")
        self.setWindowTitle("Bayesian Game")
        self.watcher = Watcher(context)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="view")
        self._job: Future[Setup] | None = None
        self._loaded, self._preferred = "", ""
        self._level = ""
        self.frames = 0
        self._arrange()
        self._timers = [self._every(20, self._poll), self._every(100, self._refresh)]
        self._timers.append(self._every(1000, self._discover))

    def settings(self) -> dict[str, str]:
        return {"estimator": self.watcher.estimator, "page": PAGES[self.pages.currentIndex()]}

    def restore(self, value: Callable[[str], object]) -> None:
        self._preferred = str(value("estimator") or "")
        if (page := value("page")) in PAGES:
            self.pages.setCurrentIndex(PAGES.index(page))

    def shutdown(self) -> None:
        for timer in self._timers:
            timer.stop()
        self._thread.shutdown()
        self.watcher.close()

    def _arrange(self) -> None:
        self.estimators, self.pages = QtWidgets.QComboBox(), QtWidgets.QTabBar()
        self.reset, self.pause = QtWidgets.QPushButton("Reset"), QtWidgets.QPushButton("Pause")
        self.status, self.warnings = QtWidgets.QLabel(), QtWidgets.QLabel()
        self.picture, self._banner = QtWidgets.QStackedWidget(), QtWidgets.QScrollArea()
        for name, page in _PAGES.items():
            self.pages.addTab(name)
            self.picture.addWidget(page())
        self.pages.setUsesScrollButtons(False)
        self.pages.currentChanged.connect(self.picture.setCurrentIndex)
        self.estimators.setToolTip("The estimator to show")
        self.estimators.setSizeAdjustPolicy(QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.estimators.activated.connect(lambda _: self._choose(self.estimators.currentText()))
        self.reset.setToolTip("Return the estimator to its prior")
        self.reset.clicked.connect(lambda: self.watcher.call("reset"))
        self.pause.setToolTip("Stop the estimator from learning")
        self.pause.setCheckable(True)
        self.pause.toggled.connect(self._toggle)
        for label in (self.status, self.warnings):
            label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
            label.setWordWrap(True)
            label.setMinimumWidth(100)  # A long word must not widen the window.
        self.status.setStyleSheet("font-size: 9pt")
        ignored = QtWidgets.QSizePolicy.Policy.Ignored
        self.picture.setSizePolicy(ignored, ignored)
        self.picture.setMinimumSize(400, 220)
        self._banner.setWidget(self.warnings)
        self._banner.setWidgetResizable(True)
        self._banner.setFrameShape(QtWidgets.QFrame.Shape.NoFrame)
        foot, column = QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        foot.addWidget(self.status, 1)
        for widget in (self.estimators, self.pause, self.reset):
            foot.addWidget(widget)
        column.setContentsMargins(6, 4, 6, 4)
        column.setSpacing(4)
        column.addWidget(self._banner)
        column.addWidget(self.pages)
        column.addWidget(self.picture, 1)
        column.addLayout(foot)

    def _every(self, milliseconds: int, callback: Callable[[], None]) -> Any:
        def guarded() -> None:
            try:
                if self.watcher.running:  # In rqt, Ctrl-C can end ROS at any moment.
                    callback()
            except Exception as error:  # An exception in a Qt slot would abort the program.
                self.watcher.answer = f"Cannot show this: {error}"

        timer = QtCore.QTimer(self)
        timer.timeout.connect(guarded)
        timer.start(milliseconds)
        return timer

    def _toggle(self, paused: bool) -> None:
        self.pause.setText("Resume" if paused else "Pause")
        self.watcher.call("pause" if paused else "resume")

    def _choose(self, estimator: str) -> None:
        self._preferred, self._loaded, self._job = "", "", None
        self.watcher.follow(estimator)

    def _discover(self) -> None:
        running, current = self.watcher.estimators(), self.watcher.estimator
        if self._preferred in running:
            self._choose(self._preferred)
        elif running and not current:
            self.watcher.follow(running[0])
        names = sorted({*running, self.watcher.estimator} - {""})
        if names != [self.estimators.itemText(k) for k in range(self.estimators.count())]:
            self.estimators.clear()
            self.estimators.addItems(names)
        if not self.estimators.view().isVisible():
            self.estimators.setCurrentText(self.watcher.estimator)

    def _poll(self) -> None:
        self.watcher.poll()
        if self._job and self._job.done():
            job, self._job = self._job, None
            self.watcher.adopt(job.result())

    def _refresh(self) -> None:
        watcher, setup = self.watcher, self.watcher.setup
        self._write_health()
        self._write_status()
        if watcher.description and watcher.description != self._loaded and not self._job:
            self._loaded = watcher.description
            self._job = self._thread.submit(_load, self._loaded)
        ready = setup and len(watcher.posteriors) == len(setup.game.roles)
        self.picture.currentWidget().setVisible(bool(ready))
        if ready and self.isVisible():
            self.picture.currentWidget().show_news(setup, watcher)
            self.frames += 1

    def _write_health(self) -> None:
        """A long text scrolls, so that it never takes the room of the page."""
        health, label = self.watcher.health, self.warnings
        if not self.watcher.estimator:
            health = Health.of([f"No estimator is running. {reach()}."])
        if label.text() != health.text or self._level != health.level:
            self._level = health.level
            label.setText(health.text)
            label.setStyleSheet(f"background: {_TINTS[health.level]}; color: black; padding: 4px")
        most = 8 + _HEALTH_LINES * label.fontMetrics().lineSpacing()
        self._banner.setFixedHeight(
            min(label.heightForWidth(self._banner.viewport().width()), most)
        )

    def _write_status(self) -> None:
        watcher, (scored, share) = self.watcher, self.watcher.coverage
        parts = []
        if watcher.posteriors:
            parts.append(f"{max(p.samples for p in watcher.posteriors.values()):,} samples")
        if scored:
            parts.append(f"{round(share * scored)} of {scored} scored forecasts held")
        parts += ["not calibrated yet"] * (watcher.standing.state == LEARNING)
        self.status.setText(" · ".join(filter(None, [*parts, watcher.answer])))
        for last in list(watcher.forecasts)[-1:]:
            figures = f"{last.certificate} envelope, ε = {last.epsilon:.3g}, β = {last.beta:g}"
            self.status.setToolTip(f"{figures}. {watcher.standing.text}")


def _load(description: str) -> Setup:
    setup = Setup.from_json(description)
    for role in setup.game.roles:  # Compiles what the pages need.
        role.value_features(setup.game.points[:1])
    return setup


def show_window() -> None:
    application = QtWidgets.QApplication(["bayesgame"])
    stored = QtCore.QSettings("bayesgame_ros", "view")
    with ros([]) as stop:
        window = Window()
        window.restore(stored.value)
        window.resize(900, 640)
        window.restoreGeometry(stored.value("geometry", QtCore.QByteArray()))
        window.show()
        watchdog = QtCore.QTimer()
        watchdog.timeout.connect(lambda: stop.is_set() and application.quit())
        watchdog.start(100)
        application.exec()
        for key, value in (window.settings() | {"geometry": window.saveGeometry()}).items():
            stored.setValue(key, value)
        window.shutdown()
