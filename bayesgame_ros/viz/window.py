"""The live view: a widget for rqt, and for `bayesgame view`."""

import importlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.health.state import ERROR, OK, WARN
from bayesgame_ros.nodes.runtime import ros
from bayesgame_ros.nodes.watcher import Watcher
from bayesgame_ros.viz.dashboard import PAGES, Scene, render


def _qt(module: str) -> Any:
    """Qt as rqt has chosen it, or else PyQt5."""
    for package in ("python_qt_binding", "PyQt5"):
        try:
            return importlib.import_module(f"{package}.{module}")
        except ImportError as error:
            reason = error
    raise InputError(f"the window needs Qt ({reason}); run `pip install PyQt5`")


QtCore, QtGui, QtWidgets = map(_qt, ("QtCore", "QtGui", "QtWidgets"))
_TINTS = {OK: "#E3F3EE", WARN: "#FBE9DC", ERROR: "#F6C9C0"}
_Widget: Any = QtWidgets.QWidget


class Window(_Widget):
    """The interface's thread only polls and shows. Loading a game and drawing run on another."""

    def __init__(self, context: Any = None) -> None:
        super().__init__()
        self.setObjectName("BayesGame")
        self.setWindowTitle("Bayesian Game")
        self.watcher = Watcher(context)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="view")
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None
        self._loaded, self._preferred = "", ""
        self._drawn: object = None
        self.frames = 0
        self._arrange()
        self._timers = [self._every(20, self._poll), self._every(250, self._refresh)]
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
        self.status, self.picture, self.warnings = (QtWidgets.QLabel() for _ in range(3))
        for page in PAGES:
            self.pages.addTab(page)
        self.estimators.setMinimumWidth(180)
        self.estimators.activated.connect(lambda _: self._choose(self.estimators.currentText()))
        self.reset.setToolTip("Return the estimator to its prior")
        self.reset.clicked.connect(lambda: self.watcher.call("reset"))
        self.pause.setToolTip("Stop the estimator from learning")
        self.pause.setCheckable(True)
        self.pause.toggled.connect(self._toggle)
        for label in (self.status, self.warnings):
            label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
            label.setWordWrap(True)
        ignored = QtWidgets.QSizePolicy.Policy.Ignored
        self.picture.setSizePolicy(ignored, ignored)
        self.picture.setMinimumSize(480, 320)
        self.picture.setStyleSheet("background: white")
        bar, column = QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        bar.addWidget(self.pages)
        bar.addStretch()
        for widget in (QtWidgets.QLabel("Estimator"), self.estimators, self.pause, self.reset):
            bar.addWidget(widget)
        column.addLayout(bar)
        column.addWidget(self.picture, 1)
        column.addWidget(self.warnings)
        column.addWidget(self.status)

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
        self.picture.clear()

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
        if self._job and self._job[0].done():
            (job, use), self._job = self._job, None
            use(job.result())

    def _refresh(self) -> None:
        watcher, setup = self.watcher, self.watcher.setup
        self._write_texts()
        if self._job:
            return
        if watcher.description and watcher.description != self._loaded:
            self._loaded = watcher.description
            self._job = self._thread.submit(Setup.from_json, self._loaded), watcher.adopt
        elif setup and len(watcher.posteriors) == len(setup.game.roles) and self.isVisible():
            size = self.picture.width(), self.picture.height(), self.devicePixelRatioF()
            wanted = (PAGES[self.pages.currentIndex()], *size)
            if self._drawn != (watcher.changes, wanted):
                self._drawn = watcher.changes, wanted
                posteriors = [watcher.posteriors[role.name] for role in setup.game.roles]
                past = list(watcher.samples), list(watcher.forecasts)
                scene = Scene(setup, watcher.history.moments, posteriors, *past)
                self._job = self._thread.submit(render, scene, *wanted), self._show

    def _show(self, pixels: Any) -> None:
        height, width, _ = pixels.shape
        image = QtGui.QImage(pixels.data, width, height, QtGui.QImage.Format.Format_RGBA8888)
        image.setDevicePixelRatio(self.devicePixelRatioF())
        self.picture.setPixmap(QtGui.QPixmap.fromImage(image))
        self.frames += 1

    def _write_texts(self) -> None:
        watcher = self.watcher
        health = watcher.health
        self.warnings.setText(health.text)
        self.warnings.setVisible(bool(watcher.posteriors))
        tint = _TINTS[health.level]
        self.warnings.setStyleSheet(f"background: {tint}; color: black; padding: 6px")
        parts = [] if watcher.estimator else ["No estimator is running in this ROS domain"]
        if watcher.posteriors:
            parts.append(f"{max(p.samples for p in watcher.posteriors.values()):,} samples")
        if watcher.forecasts:
            last = watcher.forecasts[-1]
            parts.append(f"{last.certificate} envelope, ε = {last.epsilon:.3g}, β = {last.beta:g}")
        if (scored := watcher.coverage[0]) > 0:
            parts.append(f"{watcher.coverage[1]:.0%} of {scored} forecasts held")
        parts += [watcher.standing.text] * (watcher.standing.text not in health.sentences)
        self.status.setText("  ·  ".join(filter(None, [*parts, watcher.answer])))


def show_window() -> None:
    application = QtWidgets.QApplication(["bayesgame"])
    stored = QtCore.QSettings("bayesgame_ros", "view")
    with ros([]) as stop:
        window = Window()
        window.restore(stored.value)
        window.resize(1150, 720)
        window.restoreGeometry(stored.value("geometry", QtCore.QByteArray()))
        window.show()
        watchdog = QtCore.QTimer()
        watchdog.timeout.connect(lambda: stop.is_set() and application.quit())
        watchdog.start(100)
        application.exec()
        for key, value in (window.settings() | {"geometry": window.saveGeometry()}).items():
            stored.setValue(key, value)
        window.shutdown()
