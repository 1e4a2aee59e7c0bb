"""An estimator whose `update` only gathers statistics, while a thread of its own solves.

The thread takes every window in order, so it finds just what `Estimator` does, only later.
"""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np

from bayesgame_ros.findings import Finding
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.estimator import Estimator, EstimatorOptions, Memory, Solved
from bayesgame_ros.inference.noise_aware.noise_aware import Gatherer
from bayesgame_ros.inference.posterior import HabitEstimates, Noise
from bayesgame_ros.inference.priors import Prior

_JUDGED_EVERY, _LULL = 0.4, 0.1  # Seconds between two judgements, and without a window for one.
_FAR_BEHIND = 200  # Windows. Beyond so many, they are still all learned, but solves are left out.
_QUICK, _NICENESS = 0.003, 10  # A thread whose solves take more seconds makes way for others.
_FAILED = "no mode was found, so a posterior is that of the solve before"


class _Findings(NamedTuple):
    habits: dict[str, HabitEstimates]
    noise: Noise


class ThreadedEstimator(Estimator):
    """For the noise-aware method. All but the two callbacks belong to the caller's thread."""

    _noise_aware = Gatherer
    _method: Gatherer

    def __init__(
        self, game: Game, priors: Sequence[Prior], options: EstimatorOptions | None = None
    ) -> None:
        self.on_solved: Callable[[Solved], None] = lambda solved: None
        """Called with each new result, before `posteriors` shows it."""
        self.on_learned: Callable[[], None] = lambda: None
        """Called after each window."""
        self.failure, self.duration = "", 0.0
        """Why the last solve failed, and the seconds of a core that solves take."""
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._waiting: deque[tuple[int, float]] = deque()
        """For each window that is not learned yet, the sample count and the time at its close."""
        self._judged_at, self._unjudged, self._hurried = 0.0, False, False
        self._thread = threading.Thread(target=self._run, name="solver", daemon=True)
        super().__init__(game, priors, options)
        self._thread.start()

    @property
    def quick(self) -> bool:
        """Whether solves are so short that waiting for one is hardly felt."""
        return self.duration < _QUICK

    @property
    def backlog(self) -> tuple[float, float]:
        """The first sample count whose result is not known yet, and the seconds since it came."""
        try:
            samples, since = self._waiting[0]
        except IndexError:
            return math.inf, 0.0
        return samples, time.monotonic() - since

    @property
    def habits(self) -> dict[str, HabitEstimates]:
        return self._findings.habits

    @property
    def noise(self) -> Noise:
        return self._findings.noise

    def memory(self) -> dict[str, np.ndarray]:
        return self.freeze().result().arrays

    def freeze(self) -> "Future[Memory]":
        """The memory as of the newest sample, once the thread has got that far."""
        gathered = self._motion.memory() | self._method.gathered()
        own = self._copy(gathered)
        frozen: Future[Memory] = Future()

        def complete() -> None:
            learned = {name: np.array(a) for name, a in self._method.solver.memory().items()}
            posteriors = self._stamped(own.samples, own.stamp)
            frozen.set_result(own._replace(posteriors=posteriors, arrays=own.arrays | learned))

        self._submit(complete)
        return frozen

    def restore(self, memory: Mapping[str, np.ndarray]) -> None:
        """It waits for a solve that is under way, but leaves out those that have not begun."""
        self._hurried = True
        self.settle()
        self._hurried = False
        super().restore(memory)
        self._method.show(self._method.copy_window())
        self._hand_over(self.solved)
        self._judge()
        self.failure = ""

    def settle(self) -> None:
        """Wait until all is as `Estimator` would have it."""
        done = threading.Event()
        self._submit(self._judge)
        self._submit(done.set)
        done.wait()

    def close(self) -> None:
        """From then on, `update` solves by itself."""
        if self._thread.is_alive():
            self._jobs.put(None)
            self._thread.join()

    def _changed(self) -> None:
        self._waiting.append((self.samples, time.monotonic()))
        self._submit(partial(self._learn, self._method.take_window(), self.samples, self.stamp))

    def _check_players(self) -> list[Finding]:
        return self._judgement

    def _warm_up(self) -> None:
        self._judge()
        super()._warm_up()

    def _submit(self, job: Callable[[], None]) -> None:
        if self._thread.is_alive():
            self._jobs.put(job)
        else:
            job()

    def _run(self) -> None:
        while True:
            try:
                job = self._jobs.get(timeout=_LULL if self._unjudged else None)
            except Empty:
                job = self._judge
            if job is None:
                return
            if not self.quick:
                with suppress(AttributeError, OSError):  # On Linux, samples then take the core.
                    os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)
            try:
                job()
            except Exception as error:  # Whatever it is, the next window may do better.
                self.failure = f"{type(error).__name__}: {error}"

    def _learn(self, window: list[np.ndarray], samples: int, stamp: int) -> None:
        began, self._unjudged = time.thread_time(), True
        try:
            self._method.show(window)
            found = self._method.solver.learn(self._hurried or len(self._waiting) > _FAR_BEHIND)
            if found is not None:
                self.duration += (time.thread_time() - began - self.duration) / 4
                self.failure = "" if found else _FAILED
                self._hand_over(self._read_solution(samples, stamp))
        finally:
            self._waiting.popleft()
            self.on_learned()
        if time.monotonic() - self._judged_at > _JUDGED_EVERY:
            self._judge()

    def _hand_over(self, solved: Solved) -> None:
        self._findings = _Findings(super().habits, super().noise)
        self.on_solved(solved)
        self._solved = solved

    def _judge(self) -> None:
        self._judged_at, self._unjudged = time.monotonic(), False
        self._findings = _Findings(super().habits, super().noise)
        self._judgement = super()._check_players()
