"""The path of a sample through a configured node: topics, aligner, engine, publishers."""

import time
from collections import Counter, deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from std_msgs.msg import String

from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.monitor import Monitor
from bayesgame_ros.nodes.forecasting import Forecasting
from bayesgame_ros.nodes.support.helper import Helper, HelperGoneError
from bayesgame_ros.nodes.support.parameters import LiveParameters, Parameters, StartParameters
from bayesgame_ros.nodes.support.remote import Remote, RemoteMonitor
from bayesgame_ros.nodes.support.runtime import latched, message_class
from bayesgame_ros.nodes.support.saving import Saver
from bayesgame_ros.nodes.topics.inputs import Input
from bayesgame_ros.nodes.topics.outputs import Outputs
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.findings import Finding
from bayesgame_ros.signals.observer import smoother
from bayesgame_ros.signals.sync.aligner import Aligner

_EXAMINATION_TICKS, _EXAMINATION_SHARE = 30, 0.03  # The share is of one core.
_REST = 0.003  # Seconds after each piece of an examination.


class Pipeline:
    def __init__(
        self,
        node: Any,
        start: StartParameters,
        live: Parameters[LiveParameters],
        helper: Helper | None = None,
    ) -> None:
        self._node, self._start, self._live = node, start, live
        self.setup = setup = start.load()
        for stream in setup.mapping.streams:
            if stream.type:
                message_class(stream.type)
        helping = helper and helper.make(Remote, setup.to_json())
        smoother.warm_up(setup.game)
        self.monitor = RemoteMonitor(setup, helper) if helper else Monitor(setup)
        self._examiner = ThreadPoolExecutor(1, "plant")
        self._examination: Future[float] | None = None
        self._examined, self.saver = 0, None
        with ExitStack() as undo:
            self.estimator = undo.enter_context(closing(setup.estimator(threaded=True)))
            self.forecasting = Forecasting(node, setup, "~", self.estimator, helper)
            undo.callback(self.forecasting.close)
            if start.checkpoint:
                path = Path(start.checkpoint).expanduser()
                self.saver = Saver(path, self.estimator, self.forecasting.engine.predictor)
            if helping:
                with suppress(HelperGoneError):
                    helping.result()
            undo.pop_all()
        self.outputs = Outputs(node, self.estimator)
        self.aligner = Aligner(
            setup.mapping, setup.mapping.streams, self._update, self._jumped, self._warn_of_drop
        )
        self.inputs: list[Input] = []
        self.paused, self.jumps, self._while_paused = False, 0, 0
        self.latencies: deque[int] = deque(maxlen=10_000)
        """Nanoseconds from the arrival of a sample's last message until it was taken in."""
        self._published_stamp, self._warned_at, self._ticks = 0, -1e9, 0
        self._posterior_stamp = 0
        self._received, self._busy_at = 0, time.monotonic()
        self._game = node.create_publisher(String, "~/game", latched())
        self._game.publish(String(data=setup.to_json()))

    @property
    def dropped(self) -> Counter[str]:
        return self.aligner.dropped + self.estimator.dropped + Counter(paused=self._while_paused)

    def findings(self) -> list[Finding]:
        own = [finding for source in self.inputs for finding in source.extract.findings()]
        return own + self.aligner.findings() + self.monitor.findings()

    def listen(self) -> None:
        self.aligner.forget()
        self.inputs = [
            Input(self._node, stream, self._start, partial(self.aligner.push, k))
            for k, stream in enumerate(self.setup.mapping.streams)
        ]
        self._publish_now()

    def stop_listening(self) -> None:
        for source in self.inputs:
            source.close()
        self.aligner.flush()
        self.inputs = []

    def reset(self) -> None:
        self.forecasting.reset()
        self.monitor.reset()
        self.aligner.clear_findings()
        self._publish_now()

    def tick(self) -> None:
        """Ten times a second: all that is not urgent, spread out so that no tick takes long."""
        self._ticks += 1
        for k, source in enumerate(self.inputs):
            if not source.received or self._ticks % 10 == 2 * k % 10:
                source.match_publishers()
        received = sum(source.received for source in self.inputs)
        if received != self._received:
            self._received, self._busy_at = received, time.monotonic()
        idle = time.monotonic() - self._busy_at > self.setup.mapping.timeout
        if idle:
            self.aligner.flush()
        self.outputs.refresh()
        self.outputs.posteriors.flush()
        if self._ticks % 4 == 1:
            self.outputs.renew_warnings(self.findings())
        if self.outputs.posteriors.behind and idle and self.inputs:
            self.outputs.publish_posteriors()  # No sample will come to carry the news.
        if self._ticks % 4 == 3 and self.inputs:
            self.outputs.publish_habits()
        if self._ticks % _EXAMINATION_TICKS == 0:
            self._examine()
        if self.saver:
            self.saver.save_if_due(self._live.values.checkpoint_period)

    def close(self) -> None:
        self.stop_listening()
        self._examiner.shutdown()
        self.estimator.close()
        self.forecasting.close()
        if self.saver:
            self.saver.close()
            if self.saver.failure:
                self._node.get_logger().error(f"The last checkpoint is lost: {self.saver.failure}")
        self.outputs.close()
        self._node.destroy_publisher(self._game)

    def _examine(self) -> None:
        """If samples have come since; on a thread of its own, which rests after each piece."""
        running = self._examination
        if (running and not running.done()) or self._examined == self.estimator.samples:
            return
        if running and (error := running.exception()):
            self._node.get_logger().error(f"The test of the plant failed: {error!r}", once=True)
        elif running and time.monotonic() < running.result():
            return
        self._examined = self.estimator.samples
        self._examination = self._examiner.submit(self._test_plant)

    def _test_plant(self) -> float:
        """Returns when the next test may begin, so that large games spend little on them."""
        began, rests = time.monotonic(), []

        def rest() -> None:
            rests.append(_REST)
            time.sleep(_REST)

        self.monitor.examine(rest, self.aligner.sensorless.states)
        return time.monotonic() + (time.monotonic() - began - sum(rests)) / _EXAMINATION_SHARE

    def _update(self, sample: Sample) -> None:
        if self.paused:
            self._while_paused += 1
        elif not self.forecasting.take(sample, self._publish):
            self._warn_of_drop("not finite", "")

    def _publish(self, sample: Sample) -> None:
        self.latencies.append(time.time_ns() - max([each.heard for each in self.inputs], default=0))
        rate = self._live.values.publish_rate
        if not rate or abs(sample.stamp - self._published_stamp) * rate >= 0.999 * NANOSECONDS:
            self._published_stamp = sample.stamp
            elapsed = abs(sample.stamp - self._posterior_stamp)
            if not (rate and self.outputs.posteriors.would_repeat(elapsed)):
                self._posterior_stamp = sample.stamp
                self.outputs.publish_posteriors()
            self.outputs.publish_sample(sample)
        self.monitor.observe(sample)

    def _publish_now(self) -> None:
        self.outputs.renew_warnings(self.findings())
        self.outputs.publish_posteriors()
        self.outputs.publish_habits()

    def _jumped(self) -> None:
        self.jumps += 1
        resets = self._live.values.reset_on_time_jump
        fate = "reset" if resets else "kept"
        self._node.get_logger().warning(f"Time jumped back; the posterior is {fate}.")
        if resets:
            self.reset()

    def _warn_of_drop(self, cause: str, topic: str) -> None:
        if time.monotonic() - self._warned_at < 5:
            return
        self._warned_at = time.monotonic()
        source = next((each for each in self.inputs if each.stream.topic == topic), None)
        place = f" on {source.name}" if source else ""
        unread = source and cause in ("wrong length", "missing field")
        detail = f": {source.extract.problem}" if source and unread else ""
        self._node.get_logger().warning(
            f"Dropped a sample ({cause}{place}{detail}); {self.dropped.total()} so far."
        )
