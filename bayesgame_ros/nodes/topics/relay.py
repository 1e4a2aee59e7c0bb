"""Stands in for an estimator in another node, from what that publishes."""

from collections.abc import Callable
from typing import Any

from bayesgame_ros import msg
from bayesgame_ros.config import Setup
from bayesgame_ros.config.mapping_builder import habits_topic, posterior_topic
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.estimator import input_limits
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.nodes.support.runtime import latched
from bayesgame_ros.nodes.topics.outputs import read_habits, read_noise, read_posterior, read_sample


class Relay:
    """A Learner that learns nothing itself."""

    def __init__(self, node: Any, setup: Setup, estimator: str) -> None:
        self._node, self._setup, self._estimator = node, setup, estimator
        self._limits = input_limits(setup.game, setup.estimator_options)
        self._posteriors: dict[str, Any] = {}
        self._habits: dict[str, Any] = {}
        self._subscriptions: list[Any] = []

    def listen(self, on_sample: Callable[[Sample], object], on_reset: Callable[[], None]) -> None:
        game, estimator = self._setup.game, self._estimator

        def keep_posterior(message: Any) -> None:
            before = self._posteriors.get(message.player)
            self._posteriors[message.player] = message
            if before and message.samples < before.samples and message.player == game.roles[0].name:
                on_reset()

        def keep_habits(message: Any) -> None:
            self._habits[message.player] = message

        def pass_on(message: Any) -> None:
            self._newest = message.sample if game.disturbances else message
            sample = read_sample(self._newest, game, self._setup.file.signals.unmeasured)
            on_sample(sample._replace(disturbances=getattr(message, "disturbances", None)))

        kind, name = msg.Sample, "sample"
        if game.disturbances:
            kind, name = msg.DisturbedSample, "disturbed_sample"
        wanted = [(kind, f"{estimator}/{name}", pass_on, 1000)]
        for role in game.roles:
            wanted += [
                (msg.Posterior, posterior_topic(estimator, role.name), keep_posterior, latched()),
                (msg.Habits, habits_topic(estimator, role.name), keep_habits, latched()),
            ]
        self._subscriptions = [self._node.create_subscription(*each) for each in wanted]

    def update(self, sample: Sample) -> bool:
        """False until every player's posterior has come."""
        self._sample = sample
        return len(self._posteriors) == len(self._setup.game.roles)

    def snapshot(self) -> Snapshot:
        game, names = self._setup.game, [role.name for role in self._setup.game.roles]
        posteriors = tuple(read_posterior(self._posteriors[name]) for name in names)
        known = names if self._habits.keys() >= {*names} else []
        habits = tuple(read_habits(self._habits[name]) for name in known)
        return Snapshot(
            self._sample, posteriors, read_noise(self._newest, game), habits, self._limits
        )

    def reset(self) -> None:
        """The estimator resets itself, and publishes the result."""

    def close(self) -> None:
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
