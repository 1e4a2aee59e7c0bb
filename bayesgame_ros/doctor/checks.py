"""The checks of an installation. Each returns what it found, or raises an error."""

import platform
import sys
from collections.abc import Callable
from typing import NamedTuple


class Check(NamedTuple):
    """One line of the doctor's report."""

    name: str
    run: Callable[[], str]
    needs_ros: bool = False


def _check_python() -> str:
    return f"{platform.python_version()} at {sys.executable}"


def _check_messages() -> str:
    from bayesgame_ros.nodes.support.generate import ensure_messages

    ensure_messages()
    return "built"


CHECKS = (Check("Python", _check_python), Check("Messages", _check_messages, needs_ros=True))
