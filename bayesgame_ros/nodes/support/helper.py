"""A second process for forecasts and the plant's test, whose Python would contend for the GIL.

It is forked before ROS starts, when that is still safe, and ends with its parent.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

_NICENESS = 5


class HelperGoneError(RuntimeError):
    """The process has ended, as when the system ran out of memory."""


class Helper:
    """Keeps one object in the other process, and calls its methods one at a time."""

    def __init__(self) -> None:
        self._connection, theirs = multiprocessing.Pipe()
        self._lock = threading.Lock()
        context = multiprocessing.get_context("fork")
        self._process = context.Process(target=_serve, args=(theirs, self._connection), daemon=True)
        self._process.start()
        theirs.close()

    @classmethod
    def if_possible(cls) -> "Helper | None":
        return cls() if "fork" in multiprocessing.get_all_start_methods() else None

    def make(self, kind: Callable[..., object], *arguments: object) -> "Future[None]":
        """Replace the object by `kind(*arguments)`, while the caller goes on."""
        thread = ThreadPoolExecutor(1, "helper")
        made = thread.submit(self.call, kind, *arguments)
        thread.shutdown(wait=False)
        return made

    def call(self, method: object, *arguments: object) -> Any:
        with self._lock:
            try:
                self._connection.send((method, arguments))
                failed, result = self._connection.recv()
            except (EOFError, OSError):
                raise HelperGoneError("the helper process has ended") from None
        if failed:
            raise result
        return result


def _make_way() -> None:
    """An idle priority would spare the node a little more, but starve on a busy machine."""
    os.nice(max(_NICENESS - os.nice(0), 0))
    with suppress(AttributeError, OSError):  # On Linux: on waking, take no core from another.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _serve(connection: Connection, parents_end: Connection) -> None:
    parents_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent still needs it for a last checkpoint.
    kept = None
    with suppress(EOFError, OSError):
        while True:
            method, arguments = connection.recv()
            try:
                if isinstance(method, str):
                    _make_way()  # Only now, so that the start is quick.
                    reply = False, getattr(kept, method)(*arguments)
                else:
                    kept, reply = method(*arguments), (False, None)
                    threadpool_limits(1)
            except Exception as error:
                reply = True, error
            connection.send(reply)
