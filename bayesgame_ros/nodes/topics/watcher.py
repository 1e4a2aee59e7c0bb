"""Follows a running estimator for a viewer. It takes only the newest message of each topic."""

import os
import time
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from std_msgs.msg import String
from std_srvs.srv import Trigger

from bayesgame_ros import msg
from bayesgame_ros.config import Setup
from bayesgame_ros.config.mapping_builder import habits_topic, posterior_topic
from bayesgame_ros.forecast.calibration.calibration import Standing
from bayesgame_ros.forecast.forecaster import CURVES, Forecast
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.state import Health
from bayesgame_ros.inference.history import History
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.io.messages.fields import header_stamp
from bayesgame_ros.io.results import FIGURES, POSTERIOR_TYPE, summarise_habits
from bayesgame_ros.nodes.support.runtime import latched
from bayesgame_ros.nodes.topics.outputs import read_posterior, read_sample
from bayesgame_ros.numerics import NANOSECONDS, Array

HELD, MISSED, UNSCORED = "held", "missed", "not scored"
_PATIENCE = 3.5  # Seconds; health comes every second.


class Watcher:
    """It has a node of its own, which runs only inside `poll`, on the caller's thread."""

    def __init__(self, context: Any = None) -> None:
        name = f"bayesgame_view_{os.getpid()}_{id(self)}"
        self._node = Node(name, context=context, use_global_arguments=False)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self._node)
        self._subscriptions: list[Any] = []
        self._clients: dict[str, Any] = {}
        self.estimator, self.answer, self.changes = "", "", 0
        self.description = ""
        """The game, which the caller turns into `setup` where that may take its time."""
        self.setup: Setup | None
        self._health: tuple[Health, float] | None = None
        self._forget()

    @property
    def running(self) -> bool:
        return bool(self._node.context.ok())

    @property
    def health(self) -> Health:
        """The estimator's own. A recording, or a release that sends none, has only its warnings."""
        if self._health:
            health, heard = self._health
            gone = time.monotonic() - heard > _PATIENCE
        else:
            health = Health.of(sentence for said in self.warnings.values() for sentence in said)
            gone = self.estimator not in self.estimators()
        text = (
            f"The estimator {self.estimator} has exited or does not answer; this is its last state."
        )
        return Health.of(health.sentences, [text]) if gone else health

    def estimators(self) -> list[str]:
        names = {
            name.rpartition("/posterior/")[0]
            for name, types in self._node.get_topic_names_and_types()
            if POSTERIOR_TYPE in types and self._node.count_publishers(name)
        }
        return sorted(names - {""})

    def follow(self, estimator: str) -> None:
        self._disconnect()
        self.estimator, self.description, self._health = estimator, "", None
        self._listen(String, f"{estimator}/game", self._describe, latched())
        self._listen(msg.Health, f"{estimator}/health", self._on_health, latched())
        for name in ("reset", "pause", "resume"):
            self._clients[name] = self._node.create_client(Trigger, f"{estimator}/{name}")

    def adopt(self, setup: Setup) -> None:
        """Start on the topics of this game."""
        for subscription in self._subscriptions[2:]:
            self._node.destroy_subscription(subscription)
        del self._subscriptions[2:]
        self._forget()
        self.setup = setup
        for role in setup.game.roles:
            topic = posterior_topic(self.estimator, role.name)
            self._listen(msg.Posterior, topic, self._on_posterior, latched())
            self._listen(
                msg.Habits, habits_topic(self.estimator, role.name), self._on_habits, latched()
            )
        self._listen(msg.Sample, f"{self.estimator}/sample", partial(self._on_sample, setup), 1)
        self._listen(msg.Forecast, f"{self.estimator}/forecast", self._on_forecast, 1)
        self._listen(msg.Forecast, f"{self.estimator}/error_forecast", self._on_errors, 1)
        topic = f"{self.estimator}/calibration"
        self._listen(msg.Calibration, topic, self._on_calibration, latched())

    def call(self, service: str) -> None:
        client = self._clients.get(service)
        if not client or not client.service_is_ready():
            self.answer = f"The service {service} does not answer"
            return
        reply = client.call_async(Trigger.Request())
        reply.add_done_callback(lambda done: setattr(self, "answer", done.result().message))

    def poll(self) -> None:
        for _ in range(len(self._subscriptions) + 1):
            self._executor.spin_once(timeout_sec=0)
        if self.setup and len(self.posteriors) == len(self.setup.game.roles):
            self.history.add([self.posteriors[role.name] for role in self.setup.game.roles])

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()

    def _forget(self) -> None:
        self.setup = None
        self.history = History()
        self.posteriors: dict[str, Posterior] = {}
        self.habits: dict[str, dict[str, Any]] = {}
        self._errors: dict[int, Array] = {}
        self.warnings: dict[str, list[str]] = {}
        self.samples: deque[Sample] = deque(maxlen=2000)
        self.forecasts: deque[Forecast] = deque(maxlen=200)
        self.verdicts: dict[int, str] = {}
        """Of the forecasts whose horizon has passed, by their stamps."""
        self.coverage: tuple[int, float] = 0, 0.0
        self.standing = Standing()

    def _disconnect(self) -> None:
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
        for client in self._clients.values():
            self._node.destroy_client(client)
        self._subscriptions, self._clients = [], {}
        self._forget()

    def _listen(self, kind: Any, topic: str, callback: Any, qos: Any) -> None:
        self._subscriptions.append(self._node.create_subscription(kind, topic, callback, qos))

    def _describe(self, message: Any) -> None:
        self.description = message.data

    def _on_health(self, message: Any) -> None:
        self._health = Health(message.level, tuple(message.sentences)), time.monotonic()

    def _on_posterior(self, message: Any) -> None:
        posterior, before = read_posterior(message), self.posteriors.get(message.player)
        if before and (
            posterior.samples < before.samples or posterior.stamp < before.stamp - NANOSECONDS
        ):
            self.history, self.posteriors = History(), {}
            self.samples.clear()
            self.forecasts.clear()
            self.coverage, self.standing = (0, 0.0), Standing()
        self.posteriors[message.player], self.warnings[message.player] = posterior, message.warnings
        self.changes += 1

    def _on_habits(self, message: Any) -> None:
        self.habits[message.player] = summarise_habits(message)

    def _on_errors(self, message: Any) -> None:
        """They come on a topic of their own, just before or after their forecast."""
        shape = len(CURVES), len(message.times), len(message.names)
        curves = np.reshape([getattr(message, name) for name in CURVES], shape)
        self._errors = {header_stamp(message): curves}
        self._join_errors()

    def _join_errors(self) -> None:
        if self.forecasts and self.forecasts[-1].stamp in self._errors:
            newest = self.forecasts.pop()
            self.forecasts.append(newest._replace(errors=self._errors[newest.stamp]))
        self.changes += 1

    def _on_sample(self, setup: Setup, message: Any) -> None:
        self.samples.append(read_sample(message, setup.game, setup.file.signals.unmeasured))

    def _on_calibration(self, message: Any) -> None:
        self.standing = Standing(*(getattr(message, name) for name in Standing._fields))

    def _on_forecast(self, message: Any) -> None:
        shape, drawn = (len(message.times), len(message.names)), message.posterior_stamp
        fields: dict[str, Any] = {name: getattr(message, name) for name in FIGURES}
        fields |= {name: np.reshape(getattr(message, name), shape) for name in CURVES}
        forecast = Forecast(
            stamp=header_stamp(message),
            posterior_stamp=drawn.sec * NANOSECONDS + drawn.nanosec,
            times=np.array(message.times),
            reference=np.array(message.reference),
            certificate=message.certificate,
            certified=len(message.certified),
            rollouts=message.rollouts,
            **fields,
        )
        self._judge(forecast.stamp, message.scored, message.realised_coverage)
        self.forecasts.append(forecast)
        self._join_errors()
        self.coverage = message.scored, message.realised_coverage

    def _judge(self, stamp: int, scored: int, share: float) -> None:
        """The node's counts tell what became of the forecasts that have ended since the last."""
        before, old = self.forecasts[-1].stamp if self.forecasts else stamp, self.coverage
        more, held = scored - old[0], round(scored * share) - round(old[0] * old[1])
        verdict = UNSCORED if not more else HELD if held == more else MISSED if not held else None
        self.verdicts = {
            f.stamp: self.verdicts[f.stamp] for f in self.forecasts if f.stamp in self.verdicts
        }
        for each in self.forecasts:
            if verdict and before < each.stamp + round(each.times[-1] * NANOSECONDS) <= stamp:
                self.verdicts[each.stamp] = verdict
