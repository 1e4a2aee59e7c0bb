"""Writes a node's checkpoints on a thread of their own."""

import glob
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bayesgame_ros import checkpoint
from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.predictor import Predictor
from bayesgame_ros.inference.estimator import Estimator, Memory


class Saver:
    """Resumes from `path` if it exists. A file that is refused, or in use, is never written to."""

    def __init__(self, path: Path, estimator: Estimator | None, predictor: Predictor) -> None:
        self.path, self._estimator, self._predictor, self.failure = path, estimator, predictor, ""
        with ExitStack() as stack:
            stack.enter_context(_claim(path))
            if path.exists() and estimator:
                checkpoint.resume(path, estimator, predictor)
            elif path.exists():
                checkpoint.resume_forecasts(path, predictor)
            self._claimed = stack.pop_all()
        for draft in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):  # Left by a kill.
            draft.unlink(missing_ok=True)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="checkpoint")
        self._writing: Future[str] | None = None
        self._saved_at, self._saved = time.monotonic(), self._progress()

    def save(self) -> "Future[str]":
        """Copy the state now, and write it later. The result says what went wrong, if anything."""
        self._saved_at, self._saved = time.monotonic(), self._progress()
        memory = self._estimator.freeze() if self._estimator else None
        self._writing = self._thread.submit(self._write, memory)
        return self._writing

    def save_if_due(self, period: float) -> None:
        changed = self._saved != self._progress()
        idle = self._writing is None or self._writing.done()
        if (
            period
            and idle
            and (changed or self.failure)
            and time.monotonic() - self._saved_at >= period
        ):
            self.save()

    def close(self) -> None:
        self.save()
        self._thread.shutdown()
        self._claimed.close()

    def _progress(self) -> object:
        estimator = self._estimator
        return (estimator.samples, estimator.stamp) if estimator else self._predictor.standing

    def _write(self, memory: "Future[Memory] | None") -> str:
        contents = checkpoint.capture_forecasts(self._predictor)  # It waits for a forecast.
        if self._estimator and memory:
            contents |= checkpoint.capture(self._estimator, memory.result())
        try:
            checkpoint.write_checkpoint(self.path, contents)
            self.failure = ""
        except OSError as error:
            self.failure = f"{self.path} cannot be written ({error.strerror}); choose another path"
        return self.failure


@contextmanager
def _claim(path: Path) -> Iterator[None]:
    """Locks a file beside the checkpoint. The system frees it however the process ends.

    Where no lock can be made, no checkpoint can be written either, and saving says so.
    """
    real = path.resolve()
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl  # Not on Windows.

            real.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(real.with_name(f".{real.name}.lock").open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"the checkpoint {path} is in use by another node; give each its own path"
                ) from None
        yield
