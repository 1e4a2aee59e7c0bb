"""Runs the checks, and prints the results.

Each check has a process of its own, since a broken library may crash or hang when it is loaded.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NamedTuple

from bayesgame_ros.doctor import python_checks, ros_checks
from bayesgame_ros.errors import InputError

_PATIENCE = 600.0  # Seconds for one check, which may have to build the messages.
_QUOTED_LINES = 8  # The last so many lines that a crashed check has printed are shown.


class Check(NamedTuple):
    """One line of the doctor's report."""

    name: str
    run: Callable[[], str]
    cure: str
    """For a failure that the check does not know, such as a crash."""


class Outcome(NamedTuple):
    """The result of a check."""

    has_passed: bool
    text: str
    """What was found, or else the cause and the cure."""


_REINSTALL = (
    "In a ROS workspace, delete .venv-bayesgame, and run this package's install.sh. Elsewhere, "
    "install the package again, in a new virtual environment."
)
_PYTHON_CHECKS = (
    Check("Python", python_checks.check_python, _REINSTALL),
    Check("Packages", python_checks.check_packages, _REINSTALL),
    Check("Numba", python_checks.check_numba, _REINSTALL),
    Check("BLAS", python_checks.check_blas, _REINSTALL),
    Check("Cache", python_checks.check_cache, "Set BAYESGAME_CACHE to another folder."),
)
_ROS_CHECK = Check(
    "ROS",
    ros_checks.check_ros,
    "Source one ROS distribution, in a new terminal. If RMW_IMPLEMENTATION is set, install the "
    "middleware that it names, or unset it.",
)
_CHECKS_ON_ROS = (
    Check(
        "Messages",
        ros_checks.check_messages,
        "In a ROS workspace, source install/setup.bash. If that does not help, delete "
        "build/bayesgame_ros, and run this package's install.sh. With ROS from pip, make the "
        "virtual environment again.",
    ),
    Check(
        "Middleware",
        ros_checks.check_middleware,
        "Correct or unset RMW_IMPLEMENTATION, and any profile in CYCLONEDDS_URI, "
        "FASTDDS_DEFAULT_PROFILES_FILE or FASTRTPS_DEFAULT_PROFILES_FILE.",
    ),
)


def examine(with_ros: bool) -> bool:
    """Print the result of each check, and return whether all have passed."""
    passed = [_report(check) for check in _PYTHON_CHECKS]
    if with_ros:
        passed += _examine_ros()
    failures = passed.count(False)
    print(f"{failures} of {len(passed)} checks failed." if failures else "All checks passed.")
    return not failures


def _examine_ros() -> list[bool]:
    """Return whether each check of ROS has passed. A broken ROS would also fail all the others."""
    if _report(_ROS_CHECK):
        return [True, *map(_report, _CHECKS_ON_ROS)]
    for check in _CHECKS_ON_ROS:
        _print_line("skipped", check, "Mend ROS first.")
    return [False]


def _report(check: Check) -> bool:
    outcome = run_apart(check)
    _print_line("ok" if outcome.has_passed else "FAILED", check, outcome.text)
    return outcome.has_passed


def _print_line(verdict: str, check: Check, text: str) -> None:
    head = f"{verdict:<9}{check.name:<12}"
    indented = text.replace("\n", "\n" + " " * len(head))
    print(head + indented, flush=True)


def run_apart(check: Check) -> Outcome:
    """Run a check in another process. If that gives no answer, quote what it has printed."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    with receiver, tempfile.NamedTemporaryFile("r", errors="replace") as log:
        process = context.Process(target=_answer, args=(check, sender, log.name))
        process.start()
        sender.close()
        try:
            if receiver.poll(_PATIENCE):
                return receiver.recv()
            cause = f"It did not end within {_PATIENCE:.0f} s."
        except EOFError:
            process.join()
            cause = f"It crashed with status {process.exitcode}."
        finally:
            process.kill()
            process.join()
        printed = log.read().strip().splitlines()[-_QUOTED_LINES:]
    return Outcome(False, "\n".join([cause, *printed, check.cure]))


def _answer(check: Check, sender: Connection, log_path: str) -> None:
    """Send the check's outcome. All that the libraries print goes to the log."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends this without a traceback.
    with open(log_path, "ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    try:
        outcome = Outcome(True, check.run())
    except InputError as error:
        outcome = Outcome(False, str(error))
    except Exception as error:
        outcome = Outcome(False, f"{type(error).__name__}: {error}\n{check.cure}")
    sender.send(outcome)
