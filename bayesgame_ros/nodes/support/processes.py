"""Runs a node in a child process, for the demo, the tests and the benchmarks."""

import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
)
"""What asks a node to end: Ctrl-C, a service manager, and a terminal that closes."""

QUIET = ("--log-level", "error")
"""The ROS arguments of a node that logs only errors."""

_SHUTDOWN_TIMEOUT = 20  # Seconds in which a node may write its last checkpoint.


@contextmanager
def node_process(
    module: str,
    parameters: Mapping[str, object],
    ros_arguments: Sequence[str] = (),
    **popen_options: Any,
) -> Iterator["subprocess.Popen[Any]"]:
    """Yield the process of the node in `module`, and afterwards end it as Ctrl-C would."""
    command = [sys.executable, "-m", module, "--ros-args", *ros_arguments]
    for name, value in parameters.items():
        command += ["-p", f"{name}:={_to_yaml(value)}"]
    with subprocess.Popen(command, **popen_options) as child:
        try:
            yield child
        finally:
            child.send_signal(signal.SIGINT)
            try:
                child.wait(_SHUTDOWN_TIMEOUT)
            except subprocess.TimeoutExpired:
                child.kill()


def _to_yaml(value: object) -> str:
    """Return a parameter's value for the command line, where ROS parses it as YAML."""
    if isinstance(value, str):
        escaped = value.replace("'", "''")
        return f"'{escaped}'"
    return str(value)
