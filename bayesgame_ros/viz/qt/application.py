"""Runs the window as a program of its own, for `bayesgame view`."""

from bayesgame_ros.nodes.support.runtime import open_ros
from bayesgame_ros.viz.qt.binding import QtCore, QtWidgets
from bayesgame_ros.viz.qt.window import Window

# The size of the window at its first start, in pixels.
_WIDTH = 900
_HEIGHT = 640

_INTERRUPT_PERIOD = 100
"""Qt's event loop does not end at Ctrl-C, so a timer looks for one after so many milliseconds."""


def show_window() -> None:
    """Show the window until it is closed or interrupted, and keep its settings for next time."""
    application = QtWidgets.QApplication(["bayesgame"])
    stored = QtCore.QSettings("bayesgame_ros", "view")
    with open_ros([]) as interrupted:
        window = Window()
        window.restore(stored.value)
        window.resize(_WIDTH, _HEIGHT)
        window.restoreGeometry(stored.value("geometry", QtCore.QByteArray()))
        window.show()

        def quit_if_interrupted() -> None:
            if interrupted.is_set():
                application.quit()

        timer = QtCore.QTimer()
        timer.timeout.connect(quit_if_interrupted)
        timer.start(_INTERRUPT_PERIOD)
        application.exec()

        for key, value in window.settings().items():
            stored.setValue(key, value)
        stored.setValue("geometry", window.saveGeometry())
        window.shutdown()
