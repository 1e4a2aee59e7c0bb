"""Decides which states are estimated: those listed, and those that a driver leaves empty."""

import math
from collections.abc import Callable, Sequence
from functools import cache

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.signals.mapping import Channel, Observation
from bayesgame_ros.signals.observer.smoother import Smoother, beyond_rates, can_estimate

_NONE: frozenset[int] = frozenset()


class Sensorless:
    """Fills in each state that is NaN. Other samples pass at once."""

    def __init__(
        self, observation: Observation | None, on_sample: Callable[[Sample], None]
    ) -> None:
        self._observation, self._on_sample = observation, on_sample
        self._asked = frozenset(observation.states if observation else ())
        self._empty: dict[int, frozenset[int]] = {}
        """For each stream, the states that it has never filled."""
        self.whole: set[int] = set()
        """The streams that have had a message in which nothing lacked."""
        self._channels: dict[int, Channel] = {}
        self._smoother: Smoother | None = None
        self._modelled: list[int] = []
        self._possible = cache(self._can_estimate)
        self.active = bool(self._asked)
        """Whether a state has ever lacked."""
        self.states = _NONE
        """Those that are estimated at present."""
        self._choose(self._asked)

    def excuses(self, stream: int, broken: Sequence[Channel], readings: Sequence[float]) -> bool:
        """Whether a message can be used although these channels are not finite."""
        slots = frozenset(c.slot for c in broken if c.state and stream not in self.whole)
        self._empty[stream] = self._empty.get(stream, slots) & slots
        if len(self._empty[stream]) < len(broken) or any(map(math.isinf, readings)):
            return False
        if possible := self._possible(self._asked.union(*self._empty.values())):
            self.active = True
            self._channels |= {channel.slot: channel for channel in broken}
        return possible

    def add(self, sample: Sample) -> None:
        if self.active:
            self._choose(
                self._asked.union(j for j in self._channels if math.isnan(sample.state[j]))
            )
        (self._smoother.add if self._smoother else self._on_sample)(sample)

    def flush(self) -> None:
        if self._smoother:
            self._smoother.flush()

    def findings(self, columns: bool) -> list[Finding]:
        if not (known := self._observation) or not self.states:
            return []
        found = []
        if empty := sorted(self.states - self._asked):
            fields = ", ".join(self._channels[j].describe(columns) for j in empty)
            text = (
                f"No value has come for {fields}, so it is estimated from the dynamics and the "
                "other signals. To make that explicit, list "
                f"{', '.join(known.names[j] for j in empty)} under signals.unmeasured."
            )
            names = [known.names[j] for j in empty]
            # Listing a state renumbers the sources, unless they name a field for every state.
            named = all(self._channels[j].length is None for j in empty)
            certain = named and not (self._asked or known.blind)
            settings = {"signals.unmeasured": names} if certain else {}
            found.append(Finding("state_empty", text, subject=", ".join(names), settings=settings))
        if self._modelled:
            text = (
                f"The estimate of {', '.join(known.names[j] for j in self._modelled)} rests on the "
                "model, since it is not the rate of a measured state. Its errors are slow, and the "
                "bands may be too narrow; a sensor for it would mend that."
            )
            subject = ", ".join(known.names[j] for j in self._modelled)
            found.append(Finding("state_from_model", text, subject=subject, effect=Effect.DOUBT))
        return found

    def _choose(self, states: frozenset[int]) -> None:
        if states != self.states and self._observation:
            self.flush()
            game, _, _, window, _ = self._observation
            self.states, self._modelled = states, beyond_rates(game, states)
            self._smoother = Smoother(game, states, self._on_sample, window) if states else None

    def _can_estimate(self, states: frozenset[int]) -> bool:
        known = self._observation
        return known is not None and can_estimate(known.game, states, known.window, known.blind)
