"""Publishes the posteriors. Each is serialised once, and then only its stamp and count change."""

import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bayesgame_ros import msg
from bayesgame_ros.config.mapping_builder import posterior_topic
from bayesgame_ros.inference.estimator import Estimator, Solved
from bayesgame_ros.inference.threaded import ThreadedEstimator
from bayesgame_ros.io.messages.encoding import set_stamp
from bayesgame_ros.io.results import fill_posterior
from bayesgame_ros.nodes.support.runtime import latched, pack
from bayesgame_ros.nodes.topics.wire import WirePosterior
from bayesgame_ros.numerics import NANOSECONDS

# The messages that follow a window wait for a quick solve, but for no more seconds than this. They
# then equal the library's one by one. The samples themselves never wait.
_PATIENCE = 0.05
_REPEATS = 32e6  # Bytes per second of posteriors that have not changed, under a publish_rate.
_HISTORY = 16_000_000  # Bytes that a topic may keep for subscribers that fall behind.


class Posteriors:
    def __init__(self, node: Any, estimator: Estimator, send: Callable[[Any, Any], None]) -> None:
        self._node, self._estimator, self._send = node, estimator, send
        roles = estimator.game.roles
        self._size = sum(8 * role.size**2 for role in roles)
        depths = [min(max(_HISTORY // (8 * role.size**2), 10), 100) for role in roles]
        self._publishers = [
            node.create_publisher(msg.Posterior, posterior_topic("~", role.name), latched(depth))
            for role, depth in zip(roles, depths)
        ]
        self._solves = node.create_publisher(msg.Solve, "~/solve", latched(10))
        self._messages = [msg.Posterior(player=role.name, names=role.names) for role in roles]
        self._wires: list[WirePosterior] = []
        self._filled: Solved | None = None
        self._due: deque[tuple[int, int]] = deque()
        self._lock = threading.RLock()
        self._published: tuple[int, list[WirePosterior]] | None = None
        self._threaded = estimator if isinstance(estimator, ThreadedEstimator) else None
        self._fill(estimator.solved)
        if self._threaded:
            self._threaded.on_solved, self._threaded.on_learned = self._take_over, self.flush

    @property
    def behind(self) -> bool:
        """Whether there is news that no message has carried."""
        return self._published != (self._estimator.samples, self._wires)

    def would_repeat(self, elapsed: int) -> bool:
        """Whether the same numbers went out too few nanoseconds ago, for their size."""
        same = self._published is not None and self._published[1] is self._wires
        return same and elapsed * _REPEATS < self._size * NANOSECONDS

    def publish(self) -> None:
        """For the newest sample."""
        estimator = self._estimator
        if not self._threaded and estimator.solved is not self._filled:
            self._fill(estimator.solved)
        self._due.append((estimator.samples, estimator.stamp))
        self.flush()

    def flush(self) -> None:
        """Send what no longer waits for a solve. Either thread may."""
        solver, due = self._threaded, self._due
        with self._lock:
            while due:
                if solver and solver.quick:
                    unknown, waited = solver.backlog
                    if due[0][0] >= unknown and waited < _PATIENCE:
                        return
                samples, stamp = due.popleft()
                self._published = samples, self._wires
                for publisher, wire in zip(self._publishers, self._wires):
                    self._send(publisher, wire.at(samples, stamp))

    def warn(self, warnings: Mapping[str, Sequence[str]]) -> None:
        with self._lock:
            for message in self._messages:
                message.warnings = warnings[message.player]
            self._wires = list(map(WirePosterior, self._messages))

    def close(self) -> None:
        for publisher in (*self._publishers, self._solves):
            self._node.destroy_publisher(publisher)

    def _fill(self, solved: Solved) -> None:
        with self._lock:
            self._filled = solved
            for message, posterior in zip(self._messages, solved.posteriors):
                fill_posterior(message, posterior, pack)
            self._wires = list(map(WirePosterior, self._messages))

    def _take_over(self, solved: Solved) -> None:
        """On the solver's thread."""
        assert self._threaded
        self._fill(solved)
        age = max(self._estimator.stamp - solved.stamp, 0) / NANOSECONDS
        message = msg.Solve(samples=solved.samples, age=age, duration=self._threaded.duration)
        set_stamp(message.header.stamp, solved.stamp)
        self._send(self._solves, message)
