"""Follows the topic of the planned reference, for `forecast.reference: preview`."""

from typing import Any

from bayesgame_ros.config import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.plan import Plan
from bayesgame_ros.nodes.support.parameters import StartParameters
from bayesgame_ros.nodes.support.runtime import every
from bayesgame_ros.nodes.topics.inputs import Input
from bayesgame_ros.signals.mapping import Channel, Stream


class Planning:
    """The main thread only keeps the newest message. The forecast's thread reads it, in `plan`."""

    def __init__(self, node: Any, setup: Setup) -> None:
        self._node, self._reader, topic = node, setup.plan_reader, setup.file.signals.plan.topic
        stream = Stream(topic, [Channel(0, topic, None, "header", None, "", held=True)])
        self.now = 0
        """The stamp of the newest sample, from which a plan without a stamp starts."""
        self._newest: tuple[Any, int] | None = None
        self._read: tuple[Any, int] | None = None
        self._plan: Plan | None = None
        self._fault = "none has come"
        self._input = Input(node, stream, StartParameters(queue_depth=1), on_message=self._keep)
        self._timer = every(node, 0.5, self._input.match_publishers)

    @property
    def trouble(self) -> str:
        """A sentence, if there is no plan to go by."""
        fault = self._input.problem or self._fault
        return fault and f"The plan on {self._input.name} is not used: {fault}."

    def plan(self) -> Plan | None:
        if (newest := self._newest) and newest is not self._read:
            try:
                self._plan, self._fault = self._reader.read(*newest), ""
            except InputError as error:
                self._plan, self._fault = None, str(error)
            self._read = newest
        return self._plan

    def close(self) -> None:
        self._node.destroy_timer(self._timer)
        self._input.close()

    def _keep(self, message: Any) -> None:
        self._newest = message, self.now
