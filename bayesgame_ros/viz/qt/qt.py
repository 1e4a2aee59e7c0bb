"""Qt as rqt has chosen it, or else PyQt5; and pyqtgraph on that."""

import importlib
from typing import Any

from bayesgame_ros.errors import InputError


def _first_of(*modules: str) -> Any:
    for module in modules:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            reason = error
    raise InputError(
        f"the window needs Qt and pyqtgraph ({reason}); run `pip install PyQt5 pyqtgraph`"
    )


QtCore, QtGui, QtWidgets = (
    _first_of(f"python_qt_binding.{name}", f"PyQt5.{name}")
    for name in ("QtCore", "QtGui", "QtWidgets")
)
pg = _first_of("pyqtgraph")  # It takes the Qt that is already imported.
