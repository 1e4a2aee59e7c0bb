"""Decides which states are estimated: those listed, and those that a driver leaves empty."""

import math
from collections.abc import Callable, Sequence
from functools import cache

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.signals.mapping import Channel, ObserverSettings
from bayesgame_ros.signals.observer.observability import model_dependent_states
from bayesgame_ros.signals.observer.smoother import FixedLagSmoother, can_estimate


class StateObserver:
    """Fills in the unmeasured states of each sample. If there are none, samples pass at once."""

    def __init__(
        self, settings: ObserverSettings | None, on_sample: Callable[[Sample], None]
    ) -> None:
        self._settings = settings
        self._on_sample = on_sample
        self._listed = frozenset(settings.unmeasured_states if settings else ())
        """The states that the game file lists as unmeasured."""
        self._never_filled: dict[int, frozenset[int]] = {}
        """For each stream, the states that were NaN in all of its messages."""
        self._empty_channels: dict[int, Channel] = {}
        """The channel of each state that was accepted as empty."""
        self._is_observable = cache(self._test_observability)
        self._smoother: FixedLagSmoother | None = None
        self._model_dependent: list[int] = []

        self.complete_streams: set[int] = set()
        """The streams that have had a message in which nothing lacked. The caller adds them."""
        self.active = bool(self._listed)
        """Whether a state has ever been estimated."""
        self.states: frozenset[int] = frozenset()
        """The states that are estimated at present."""
        self._estimate(self._listed)

    def accept_missing(
        self, stream: int, missing: Sequence[Channel], readings: Sequence[float]
    ) -> bool:
        """Return whether a message can be used although these channels are not finite.

        It can if they are observable states that their driver has never filled. A field that fails
        later, or is infinite, is a fault.
        """
        states: frozenset[int] = frozenset()
        if stream not in self.complete_streams:
            states = frozenset(channel.slot for channel in missing if channel.state)
        never_filled = self._never_filled.get(stream, states) & states
        self._never_filled[stream] = never_filled
        if len(never_filled) < len(missing) or any(map(math.isinf, readings)):
            return False
        if not self._is_observable(self._listed.union(*self._never_filled.values())):
            return False
        self.active = True
        for channel in missing:
            self._empty_channels[channel.slot] = channel
        return True

    def add(self, sample: Sample) -> None:
        """Take a sample, which is passed on once its states are complete."""
        if self._empty_channels:
            empty = (state for state in self._empty_channels if math.isnan(sample.state[state]))
            self._estimate(self._listed.union(empty))
        if self._smoother:
            self._smoother.add(sample)
        else:
            self._on_sample(sample)

    def flush(self) -> None:
        """Pass on the samples that wait for later ones."""
        if self._smoother:
            self._smoother.flush()

    def findings(self, columns: bool) -> list[Finding]:
        """Return what to know of the estimates. `columns` says that the source is a table."""
        settings = self._settings
        if settings is None:
            return []
        findings = []
        empty = [self._empty_channels[state] for state in sorted(self.states - self._listed)]
        if empty:
            findings.append(_state_empty(settings, empty, columns))
        if self._model_dependent:
            findings.append(_state_from_model(settings, self._model_dependent))
        return findings

    def _estimate(self, states: frozenset[int]) -> None:
        """Estimate these states from now on, with a new smoother if they have changed."""
        settings = self._settings
        if states == self.states or settings is None:
            return
        self.flush()
        self.states = states
        self._model_dependent = model_dependent_states(settings.game, states)
        self._smoother = None
        if states:
            self._smoother = FixedLagSmoother(
                settings.game, states, self._on_sample, settings.window
            )

    def _test_observability(self, states: frozenset[int]) -> bool:
        settings = self._settings
        if settings is None:
            return False
        return can_estimate(settings.game, states, settings.window, settings.input_unmeasured)


def _state_empty(settings: ObserverSettings, channels: Sequence[Channel], columns: bool) -> Finding:
    fields = ", ".join(channel.describe(columns) for channel in channels)
    names = [settings.names[channel.slot] for channel in channels]
    # Listing a state renumbers the state's fields, unless the game file names one for each state.
    fields_are_named = all(channel.length is None for channel in channels)
    nothing_is_listed = not settings.unmeasured_states and not settings.input_unmeasured
    return Finding(
        "state_empty",
        f"No value has come for {fields}, so it is estimated from the dynamics and the other "
        f"signals. To make that explicit, list {', '.join(names)} under signals.unmeasured.",
        subject=", ".join(names),
        settings={"signals.unmeasured": names} if fields_are_named and nothing_is_listed else {},
    )


def _state_from_model(settings: ObserverSettings, states: Sequence[int]) -> Finding:
    names = ", ".join(settings.names[state] for state in states)
    return Finding(
        "state_from_model",
        f"The estimate of {names} rests on the model, since it is not the rate of a measured "
        "state. Its errors are slow, and the bands may be too narrow; a sensor for it would mend "
        "that.",
        subject=names,
        effect=Effect.DOUBT,
    )
