"""Makes samples from the readings of all streams, and reports the channels that spoiled some."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from bayesgame_ros.findings import Finding
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.signals.mapping import Channel, SignalMap, Stream

_RARE_SHARE = 0.01  # A channel that spoils a smaller share of the samples is only counted.


class SampleAssembler:
    """Scales the readings of these streams, and puts each into its slot of a row."""

    def __init__(self, mapping: SignalMap, streams: Sequence[Stream]) -> None:
        self._mapping = mapping
        channels = [channel for stream in streams for channel in stream.channels]
        self._slots = np.array([channel.slot for channel in channels])
        self._scale = np.array([channel.scale for channel in channels])
        self._offset = np.array([channel.offset for channel in channels])
        self._is_scaled = bool((self._scale != 1).any() or self._offset.any())
        self.zero_readings = [
            [-channel.offset / channel.scale for channel in stream.channels] for stream in streams
        ]
        """For each stream, the readings for which its signals are zero."""

    def assemble(self, time: int, readings: list[float]) -> Sample:
        """Return the sample for the readings of all streams, one stream after the other."""
        row = np.zeros(self._mapping.width)
        if self._is_scaled:
            row[self._slots] = readings * self._scale + self._offset
        else:
            row[self._slots] = readings
        return self._mapping.to_sample(time, row)


class ChannelFaults:
    """Counts how often each channel was not finite or was stale."""

    def __init__(self) -> None:
        self.not_finite: Counter[Channel] = Counter()
        self.stale: Counter[Channel] = Counter()

    def findings(self, samples: int, columns: bool) -> list[Finding]:
        """Return the faults that matter beside so many good samples.

        `columns` says that the channels are the columns of a table.
        """
        findings = []
        for channel, count in self.not_finite.items():
            if count > samples * _RARE_SHARE:
                findings.append(_not_finite(channel, count, columns))
        for channel, count in self.stale.items():
            findings.append(_reference_stale(channel, count))
        return findings


def _not_finite(channel: Channel, count: int, columns: bool) -> Finding:
    name = f"The column {channel.column}" if columns else channel.describe(columns=False)
    return Finding(
        "not_finite",
        f"{name} was NaN or infinite {count} time(s). Take it from elsewhere under "
        f"{channel.key}; if it is an input that no sensor measures, list its player "
        "under signals.unmeasured.",
        subject=channel.key,
    )


def _reference_stale(channel: Channel, count: int) -> Finding:
    return Finding(
        "reference_stale",
        f"The reference on {channel.topic_name} stopped or was not renewed, so "
        f"{count} sample(s) were left out as stale. Keep its publisher running or latch "
        f"it; if its last value is meant to hold, set {channel.key}.streamed: false.",
        subject=channel.key,
    )
