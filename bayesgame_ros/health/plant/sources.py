"""Ties the columns of a row of signals to their names, and to their keys in the game file.

A *slot* is the index of a column, and a *source* is one entry under `signals` in the game file.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from bayesgame_ros.config import Setup
from bayesgame_ros.game.sample import RowLayout


class Cure(NamedTuple):
    """A change to the game file, for people and for programs."""

    text: str
    """A clause such as "set constants.J: 0.62"."""
    settings: dict[str, Any]


def set_numbers(keys: Sequence[str], *values: float) -> Cure:
    """Return the cure that sets each key to these values, or to one if they are all alike.

    They are rounded to three digits, in the text and in the settings alike.
    """
    rounded = [f"{value:.3g}" for value in values]
    setting: float | list[float]
    if len(set(rounded)) == 1:
        written = rounded[0]
        setting = float(written)
    else:
        written = f"[{', '.join(rounded)}]"
        setting = [float(number) for number in rounded]
    return Cure(text=f"set {' and '.join(keys)}: {written}", settings=dict.fromkeys(keys, setting))


class Sources:
    """The measured signals that enter the plant's equation, by slot."""

    def __init__(
        self, setup: Setup, layout: RowLayout, estimated: Collection[int], from_table: bool
    ) -> None:
        """`estimated` holds the indices of the states that have no sensor."""
        self._setup = setup
        self._estimated = estimated
        self.from_table = from_table
        """Whether the samples come from the columns of a table, and not from topics."""
        self.channels = {channel.slot: channel for channel in setup.mapping.channels}
        self.states = self._measured(layout.state)
        self.inputs = self._measured(layout.inputs)
        self.forcing = [*self.inputs, *self._measured(layout.disturbances)]
        """The inputs and the disturbances."""

    def by_source(self) -> list[list[int]]:
        """Return the slots of each source of an input, a disturbance or a state."""
        groups: dict[str, list[int]] = {}
        for slot in (*self.forcing, *self.states):
            groups.setdefault(self.key(slot), []).append(slot)
        return list(groups.values())

    def singly_and_by_source(self) -> list[list[int]]:
        """Return each slot alone, and then the slots of each source that has several."""
        singles = [[slot] for slot in (*self.forcing, *self.states)]
        return singles + [slots for slots in self.by_source() if len(slots) > 1]

    def are_whole_sources(self, slots: Sequence[int]) -> bool:
        """Return whether the sources of these slots measure no others."""
        keys = {self.key(slot) for slot in slots}
        others = self.channels.keys() - {*slots, *self._estimated}
        return not any(self.key(slot) in keys for slot in others)

    def key(self, slot: int) -> str:
        """Return the key of a slot's source, such as `signals.inputs.human`."""
        return self.channels[slot].key

    def describe(self, slots: Sequence[int]) -> str:
        """Return the fields or the columns of these slots, as a sentence names them."""
        channels = [self.channels[slot] for slot in slots]
        if self.from_table:
            return "the column " + ", ".join(channel.column for channel in channels)
        fields = ", ".join(channel.field for channel in channels)
        return f"{fields} of {channels[0].topic_name}"

    def subject(self, slots: Sequence[int]) -> str:
        """Return the subject of a finding: a state's name, or the key of any other's source."""
        names = [
            self._setup.quantities[slot].name if slot in self.states else self.key(slot)
            for slot in slots
        ]
        return ", ".join(dict.fromkeys(names))

    def set_option(self, option: str, values: Mapping[int, float]) -> Cure:
        """Return the cure that gives some slots of one source a new `scale` or `offset`."""
        key = self.key(next(iter(values)))
        whole_source = [
            values.get(channel.slot, getattr(channel, option))
            for channel in self.channels.values()
            if channel.key == key
        ]
        return set_numbers([f"{key}.{option}"], *whole_source)

    def _measured(self, part: slice) -> list[int]:
        slots = range(part.start, part.stop)
        return [slot for slot in slots if slot in self.channels and slot not in self._estimated]
