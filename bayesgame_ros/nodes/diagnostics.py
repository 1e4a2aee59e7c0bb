"""The estimator's health, on /diagnostics and, where someone must act, in the log."""

import re
import time
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from bayesgame_ros.forecast.calibration.calibration import OFF, SHORT
from bayesgame_ros.health import state
from bayesgame_ros.health.state import Health
from bayesgame_ros.inference.threaded import ThreadedEstimator
from bayesgame_ros.nodes.forecasting import Forecasting
from bayesgame_ros.nodes.pipeline import Pipeline
from bayesgame_ros.nodes.support.domain import reach
from bayesgame_ros.nodes.topics.inputs import Input
from bayesgame_ros.numerics import NANOSECONDS

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_FAR_BEHIND = 2.0  # Seconds.


class Diagnostics:
    def __init__(self, node: Any) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._counts: dict[str, int] = {}
        self._reported_at, self._elapsed = time.monotonic(), 1.0
        self._logged: set[str] = set()

    def publish(self, pipeline: Pipeline) -> Health:
        """Returns the health that the statuses add up to."""
        now = time.monotonic()
        self._elapsed, self._reported_at = now - self._reported_at, now
        statuses = [
            self._inputs(pipeline),
            self._estimator(pipeline),
            self._forecast(pipeline.forecasting),
        ]
        found = [finding.text for finding in pipeline.findings()]
        self._log([statuses[0].message] * statuses[0].message.startswith("Waiting") + found)
        health = _sum_up(pipeline, statuses, found)
        statuses.append(
            self._status("signals", WARN if found else OK, " ".join(found) or "No faults found", {})
        )
        for player, sentences in pipeline.outputs.warnings.items():
            text = " ".join(sentences) or "No warnings"
            habits = pipeline.outputs.habits[player]
            values = {"delay (s)": f"{habits.delay:.3f}"} | {
                name: " ".join(f"{each:.3g}" for each in getattr(habits, name))
                for name in ("feedforward", "offset")
            }
            statuses.append(
                self._status(f"player {player}", WARN if sentences else OK, text, values)
            )
        level = {state.OK: OK, state.WARN: WARN, state.ERROR: ERROR}[health.level]
        self._send([*statuses, self._status("health", level, health.text.replace("\n", " "), {})])
        return health

    def publish_forecast(self, forecasting: Forecasting, failure: str) -> None:
        """For a node that only forecasts, and may have failed to save."""
        self._send([self._forecast(forecasting, failure)])

    def _log(self, texts: list[str]) -> None:
        """Each once while it lasts, whatever its figures do."""
        kinds = {re.sub(r"\b\d[\d.,e+-]*", "", text): text for text in texts}
        for kind in kinds.keys() - self._logged:
            self._node.get_logger().warning(kinds[kind])
        self._logged = {*kinds}

    def _send(self, statuses: list[Any]) -> None:
        message = DiagnosticArray(status=statuses)
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _inputs(self, pipeline: Pipeline) -> Any:
        values: dict[str, object] = {}
        for source in pipeline.inputs:
            values[f"{source.name} rate (Hz)"] = round(
                self._growth(source.name, source.received) / self._elapsed, 1
            )
            values[f"{source.name} received"] = source.received
            values[f"{source.name} lost"] = source.lost
        values |= {f"ignored: {cause}": n for cause, n in pipeline.aligner.ignored.items()}
        timeout = pipeline.setup.mapping.timeout
        silent = [_silence(source, timeout) for source in pipeline.inputs]
        if (
            self._node.get_parameter("use_sim_time").value
            and not self._node.get_clock().now().nanoseconds
        ):
            silent.append("/clock (use_sim_time is set)")
        text = f"Waiting for {', '.join(filter(None, silent))}" if any(silent) else ""
        if any(why and not source.publishers for why, source in zip(silent, pipeline.inputs)):
            text += f". {reach()}"
        losing = self._growth("lost", sum(source.lost for source in pipeline.inputs))
        text = text or (f"{losing} messages were just lost on the way here" if losing else "")
        return self._status("inputs", WARN if text else OK, text or "Receiving", values)

    def _estimator(self, pipeline: Pipeline) -> Any:
        estimator, dropped, latencies = (
            pipeline.estimator,
            pipeline.dropped,
            sorted(pipeline.latencies),
        )
        pipeline.latencies.clear()
        values: dict[str, object] = {
            "samples used": estimator.samples,
            "samples dropped": dropped.total(),
            **{f"dropped: {cause}": count for cause, count in dropped.items()},
            "spikes": estimator.spikes,
            "messages not sent": pipeline.outputs.unsent,
            "time jumps": pipeline.jumps,
            "update rate (Hz)": round(self._growth("used", estimator.samples) / self._elapsed, 1),
        }
        if latencies:
            values["latency median (ms)"] = round(latencies[len(latencies) // 2] / 1e6, 3)
            values["latency p99 (ms)"] = round(latencies[len(latencies) * 99 // 100] / 1e6, 3)
            values["latency max (ms)"] = round(latencies[-1] / 1e6, 3)
        level, text = OK, "Running"
        causes = [
            cause for cause, count in dropped.items() if self._growth(f"dropped: {cause}", count)
        ]
        if recent := self._growth("dropped", dropped.total()):
            level, text = WARN, f"{recent} samples were just dropped ({', '.join(causes)})"
        if isinstance(estimator, ThreadedEstimator):
            age = max(estimator.stamp - estimator.solved.stamp, 0) / NANOSECONDS
            values["posterior age (s)"] = round(age if estimator.solved.samples else 0, 3)
            values["solve duration (ms)"] = round(1e3 * estimator.duration, 2)
            if (behind := estimator.backlog[1]) > _FAR_BEHIND:
                level = WARN
                text = (
                    f"The solves are {behind:.0f} s behind; raise estimator.window, or free a core"
                )
            if estimator.failure:
                level, text = WARN, f"The last solve failed ({estimator.failure}); samples are kept"
        if pipeline.paused or not pipeline.inputs:
            level, text = WARN, "Paused" if pipeline.paused else "Inactive"
        if pipeline.saver and pipeline.saver.failure:
            level, text = ERROR, pipeline.saver.failure
            self._node.get_logger().error(text, throttle_duration_sec=30.0)
        return self._status("estimator", level, text, values)

    def _forecast(self, forecasting: Forecasting, failure: str = "") -> Any:
        standing, failure = forecasting.standing, forecasting.failure or failure
        values: dict[str, object] = {"forecasts scored": forecasting.coverage.scored}
        if forecasting.coverage.share is not None:
            values["realised coverage"] = round(forecasting.coverage.share, 3)
        if forecasting.published_at:
            values["forecast age (s)"] = round(time.monotonic() - forecasting.published_at, 3)
            values |= {"calibration": standing.state, "reference": standing.reference}
        if standing.scored:
            values["recent coverage"] = round(standing.recent_coverage, 3)
            values["widening"] = round(standing.widening, 2)
        level, text = WARN if standing.text and standing.state != OFF else OK, standing.text
        if not forecasting.engine.rate:
            level, text = OK, "Off"
        return self._status(
            "forecast", ERROR if failure else level, failure or text or "Running", values
        )

    def _growth(self, key: str, count: int) -> int:
        before, self._counts[key] = self._counts.get(key, 0), count
        return max(count - before, 0)

    def _status(self, part: str, level: bytes, text: str, values: Mapping[str, object]) -> Any:
        name = self._node.get_fully_qualified_name()
        pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        return DiagnosticStatus(
            level=level, name=f"{name}: {part}", message=text, hardware_id=name, values=pairs
        )


def _sum_up(pipeline: Pipeline, statuses: list[Any], found: list[str]) -> Health:
    """An envelope that is still learning is no ill health; its own state says so."""
    inputs, estimator, _ = statuses
    standing = pipeline.forecasting.standing
    running = [f"{each.message}." for each in (estimator, inputs) if each.level == WARN]
    players = [sentence for said in pipeline.outputs.warnings.values() for sentence in said]
    return Health.of(
        [*running, *found, *players, standing.text * (standing.state == SHORT)],
        [each.message for each in statuses if each.level == ERROR],
    )


def _silence(source: Input, timeout: float) -> str:
    """The topic and why nothing usable comes from it, or "" if all is well."""
    if source.received and not source.extract.succeeded:
        return f"{source.name} ({source.extract.problem})"
    if source.stream.held and (source.received or (source.stream.optional and not source.problem)):
        return ""
    if time.time_ns() - source.heard <= timeout * NANOSECONDS:
        return ""
    return (
        f"{source.name} ({source.problem or ('silent' if source.publishers else 'no publisher')})"
    )
