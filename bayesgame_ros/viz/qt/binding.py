"""Imports the Qt binding that rqt has chosen, or else PyQt5, and pyqtgraph on top of it."""

import importlib
from typing import Any

from bayesgame_ros.errors import InputError


def _import_first(*modules: str) -> Any:
    """Return the first of these modules that can be imported."""
    for module in modules:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            reason = error
    raise InputError(
        f"the window needs Qt and pyqtgraph ({reason}); run `pip install PyQt5 pyqtgraph`"
    )


def _import_qt(name: str) -> Any:
    return _import_first(f"python_qt_binding.{name}", f"PyQt5.{name}")


QtCore = _import_qt("QtCore")
QtGui = _import_qt("QtGui")
QtWidgets = _import_qt("QtWidgets")
pg = _import_first("pyqtgraph")  # It takes the binding that is already imported.

# Base classes need names of their own, since mypy cannot subclass an attribute of `Any`.
QWidget: Any = QtWidgets.QWidget
QScrollArea: Any = QtWidgets.QScrollArea
QLabel: Any = QtWidgets.QLabel
