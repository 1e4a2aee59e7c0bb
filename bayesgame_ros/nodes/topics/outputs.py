"""Publishes posteriors, habits and samples, and reads them back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesgame_ros import msg
from bayesgame_ros.config.mapping_builder import habits_topic
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.monitor import blame
from bayesgame_ros.inference.estimator import Estimator
from bayesgame_ros.inference.posterior import Estimate, HabitEstimates, Noise, Posterior
from bayesgame_ros.io.messages.fields import header_stamp
from bayesgame_ros.io.results import HABITS, fill_habits
from bayesgame_ros.nodes.support.runtime import latched, pack
from bayesgame_ros.nodes.topics.posteriors import Posteriors
from bayesgame_ros.numerics import NANOSECONDS, frozen
from bayesgame_ros.signals.findings import Finding


class Outputs:
    """Each message is kept, and only what has changed is filled in again."""

    def __init__(self, node: Any, estimator: Estimator) -> None:
        self._node, self._estimator, roles = node, estimator, estimator.game.roles
        self.posteriors = Posteriors(node, estimator, self._send)
        self._habit_publishers = [
            node.create_publisher(msg.Habits, habits_topic("~", role.name), latched())
            for role in roles
        ]
        self.habits = {role.name: msg.Habits() for role in roles}
        self._habits_at: tuple[int, int, int] | None = None
        self._sample_publisher = node.create_publisher(msg.Sample, "~/sample", 1000)
        self._disturbed_publisher = None
        if estimator.game.disturbances:
            kind, topic = msg.DisturbedSample, "~/disturbed_sample"
            self._disturbed_publisher = node.create_publisher(kind, topic, 1000)
        self._disturbed = msg.DisturbedSample()
        self._sample = self._disturbed.sample
        self._stamp = self._sample.header.stamp
        self._watched: list[Any] = []
        """The publishers of samples that have a subscriber."""
        self.unsent = 0
        """Messages that DDS refused."""
        self.warnings: dict[str, list[str]] = {}

    def publish_posteriors(self) -> None:
        self.posteriors.publish()

    def publish_habits(self) -> None:
        """If a sample or a solve has come since the last time."""
        estimator = self._estimator
        if self._habits_at == (
            now := (estimator.samples, estimator.stamp, estimator.solved.samples)
        ):
            return
        self._habits_at, habits = now, estimator.habits
        for publisher, posterior in zip(self._habit_publishers, estimator.posteriors):
            fill_habits(self.habits[posterior.player], posterior, habits[posterior.player], pack)
            self._send(publisher, self.habits[posterior.player])

    def publish_sample(self, sample: Sample) -> None:
        if self._watched:
            message = self._sample
            self._stamp.sec, self._stamp.nanosec = divmod(sample.stamp, NANOSECONDS)
            message.state = pack(np.asarray(sample.state))
            if sample.reference is not None:
                message.reference = pack(np.asarray(sample.reference))
            message.inputs = pack(
                np.concatenate([[], *(u for u in sample.inputs if u is not None)])
            )
            if sample.disturbances is not None:
                self._disturbed.disturbances = pack(np.asarray(sample.disturbances))
        for publisher in self._watched:
            self._send(
                publisher, message if publisher is self._sample_publisher else self._disturbed
            )

    def refresh(self) -> None:
        """Renew what is too slow to find for each sample."""
        both = self._sample_publisher, self._disturbed_publisher
        self._watched = [each for each in both if each and each.get_subscription_count()]
        if self._watched and self._estimator.last:
            for name, values in self._estimator.noise._asdict().items():
                setattr(self._sample, name, pack(values))

    def renew_warnings(self, findings: Sequence[Finding]) -> bool:
        """True if they have changed."""
        before, self.warnings = self.warnings, blame(self._estimator.warnings(), findings)
        if changed := self.warnings != before:
            self.posteriors.warn(self.warnings)
        return changed

    def _send(self, publisher: Any, message: Any) -> None:
        try:
            publisher.publish(message)
        except RuntimeError:  # DDS times out under overload. The next message replaces it.
            self.unsent += 1

    def close(self) -> None:
        self.posteriors.close()
        for publisher in (*self._habit_publishers, self._sample_publisher):
            self._node.destroy_publisher(publisher)
        if self._disturbed_publisher:
            self._node.destroy_publisher(self._disturbed_publisher)


def read_posterior(message: Any) -> Posterior:
    covariance = np.reshape(message.covariance, (len(message.mean), -1))
    parts = tuple(message.names), np.array(message.mean), covariance
    return Posterior(message.player, *parts, message.samples, header_stamp(message))


def read_habits(message: Any) -> HabitEstimates:
    def part(name: str) -> Any:
        return frozen(getattr(message, name))

    estimates: list[Any] = [Estimate(part(name), part(f"{name}_std")) for name in HABITS]
    chances = [part(f"{name}_probability") for name in HABITS]
    return HabitEstimates._make([*estimates, *chances, part("noise_std"), part("noise_time")])


def read_sample(message: Any, game: Game, unmeasured: Sequence[str]) -> Sample:
    measured = iter(message.inputs)
    inputs = [
        None if role.name in unmeasured else [next(measured) for _ in range(role.input_size)]
        for role in game.roles
    ]
    return Sample(header_stamp(message), message.state, inputs, message.reference or None)


def read_noise(message: Any, game: Game) -> Noise:
    sizes = game.states, game.inputs, game.inputs
    parts = (getattr(message, name) or np.zeros(size) for name, size in zip(Noise._fields, sizes))
    return Noise(*map(np.array, parts))
