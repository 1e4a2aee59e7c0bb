"""The single changes to a game file that could make the dynamics explain the motion."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant import Motion, Variant
from bayesgame_ros.numerics import Array
from bayesgame_ros.signals.mapping import Channel

_RATIO = (
    1.15  # A factor nearer to 1, or a turn of as many radians beyond 0, is a rig's imprecision.
)
_OFFSET = 0.1  # So is an offset below this share of the input's RMS, ...
_SHIFT = 0.015  # ... and a shift of fewer seconds, or of less than a sample and a half.
_COARSE, _FINE = np.arange(-5, 6) / 20, np.arange(-4, 6) / 100  # Shifts to try, in seconds.
_UNITS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}


class Repair(NamedTuple):
    variant: Variant
    cause: str
    finding: Finding
    """Its text is the cure alone."""
    subject: object = None
    """Repairs of one subject say the same, more or less simply."""


class Repairs:
    """Each is fitted to the motion, and offered if its size matters. Simpler ones come first."""

    def __init__(self, setup: Setup, motion: Motion, interval: float, columns: bool) -> None:
        """`interval` is that of the samples. `columns` says that they come from a table."""
        self._setup, self._motion, self._given = setup, motion, motion.given
        self._interval, self._columns, n, plant = interval, columns, setup.game.states, motion.plant
        self._channels = {channel.slot: channel for channel in setup.mapping.channels}
        slots = [
            *range(plant.inputs.start, plant.inputs.stop),
            *range(plant.disturbances.start, plant.disturbances.stop),
        ]
        self.pushes = [slot for slot in slots if slot in self._channels]
        self._scaled = [
            *self.pushes,
            *(j for j in range(n) if j in self._channels and j not in motion.estimated),
        ]

    def __iter__(self) -> Iterator[Repair]:
        kinds = (self._signs, self._acts_on, self._time_unit, self._shifts, self._offsets)
        for kind in (*kinds, self._constants, self._scales, self._turns, self._entries):
            yield from kind()

    def name(self, *slots: int) -> str:
        channels = [self._channels[slot] for slot in slots]
        if self._columns:
            return "the column " + ", ".join(channel.column for channel in channels)
        fields = ", ".join(channel.field for channel in channels)
        return f"{fields} of {channels[0].topic_name}"

    def signal(self, *slots: int) -> str:
        return ", ".join(self._channels[slot].column for slot in slots)

    def key(self, slot: int) -> str:
        return self._channels[slot].key

    def _signs(self) -> Iterator[Repair]:
        for slots in self._groups():
            cause = f"the sign of {self.name(*slots)} is reversed"
            yield Repair(
                self._times(slots, -1),
                cause,
                Finding(
                    "sign_reversed",
                    self._scale_line(slots, -1),
                    self.signal(*slots),
                    effect=Effect.FAULT,
                ),
                subject=slots,
            )

    def _acts_on(self) -> Iterator[Repair]:
        if self._setup.file.signals.reference:
            other = "error" if self._given.on_state else "state"
            variant = self._given._replace(on_state=not self._given.on_state)
            yield Repair(
                variant,
                f"the plant acts on the {other}",
                Finding("acts_on_wrong", f"set dynamics.acts_on: {other}", effect=Effect.FAULT),
            )

    def _time_unit(self) -> Iterator[Repair]:
        speed = self._fit(lambda p: self._given._replace(time_scale=1 / p[0]), [1.0])[0]
        if speed > 0 and _matters(speed):
            units = [unit for unit, size in _UNITS.items() if not _matters(speed * size)]
            cure = "play the log at its real speed or with use_sim_time, or mend its clock"
            if self._columns:
                cure = ": ".join(["set signals.csv.time_unit", *units])
            effect = Effect.FATAL if self._columns and units else Effect.FAULT
            cause = f"a second of its time is really {1 / speed:.3g} s"
            yield Repair(
                self._given._replace(time_scale=1 / speed),
                cause,
                Finding("time_unit_wrong", cure, effect=effect),
            )

    def _shifts(self) -> Iterator[Repair]:
        """Of each source, and of each topic. The first state sets the time."""
        topics = [[c.slot for c in stream.channels] for stream in self._setup.mapping.streams]
        for slots in [*self._sources(), *(t for t in topics if t not in self._sources())]:
            if self._setup.mapping.channels[0].slot not in slots:
                shift, channel = self._best_shift(slots), self._channels[slots[0]]
                if abs(shift) >= max(_SHIFT, 1.5 * self._interval):
                    side = "early" if shift > 0 else "late"
                    cause = f"{self.name(*slots)} is timed {1e3 * abs(shift):.0f} ms too {side}"
                    keys = " and ".join(dict.fromkeys(f"{self.key(s)}.time_shift" for s in slots))
                    yield Repair(
                        self._later(slots, shift),
                        cause,
                        Finding(
                            "time_shifted",
                            f"set {keys}: {channel.time_shift + shift:.3g}",
                            self.signal(*slots),
                            effect=Effect.FAULT,
                        ),
                    )

    def _best_shift(self, slots: Sequence[int]) -> float:
        best = 0.0
        for steps in (_COARSE, _FINE):
            misfits = [self._motion.shares(self._later(slots, best + step)).sum() for step in steps]
            best = round(best + float(steps[np.argmin(misfits)]), 2)
        return best

    def _offsets(self) -> Iterator[Repair]:
        """Of inputs that act alike, the one whose mean it explains comes first."""
        found, table = [], self._given.table
        for slot in self.pushes:
            unit = np.eye(table.shape[1])[slot]
            offset = self._fit(
                lambda p, unit=unit: self._given._replace(table=table + p * unit), [0.0]
            )[0]
            if abs(offset) > _OFFSET * table[:, slot].std():
                side = "little" if offset > 0 else "much"
                cause = f"{self.name(slot)} reads {abs(offset):.2g} too {side}"
                cure = self._line("offset", [slot], lambda c, offset=offset: c.offset + offset)
                learned = slot < self._motion.plant.inputs.stop and not self._motion.plant.hidden
                effect = (
                    Effect.NOTE
                    if learned and self._setup.file.estimator.method != "paper"
                    else Effect.FAULT
                )
                repair = Repair(
                    self._given._replace(table=table + offset * unit),
                    cause,
                    Finding("input_offset", cure, self.signal(slot), effect=effect),
                )
                found.append((abs(table[:, slot].mean() + offset), slot, repair))
        return (repair for *_, repair in sorted(found))

    def _constants(self) -> Iterator[Repair]:
        constants = self._motion.plant.constants
        values = np.array(list(constants.values()))
        for unit, (name, value) in zip(np.eye(len(values)), constants.items()):

            def change(p: Array, unit: Array = unit, value: float = value) -> Variant:
                return self._given._replace(constants=values + (p[0] - value) * unit)

            better = self._fit(change, [value])
            if not value or _matters(better[0] / value):
                cause = f"{name} is about {better[0]:.3g}, not {value:.3g}"
                yield Repair(
                    change(better),
                    cause,
                    Finding(
                        "constant_wrong",
                        f"set constants.{name}: {better[0]:.3g}",
                        effect=Effect.FAULT,
                    ),
                )

    def _scales(self) -> Iterator[Repair]:
        for slots in self._groups():
            factor = self._fit(lambda p, slots=slots: self._times(slots, p[0]), [1.0])[0]
            if _matters(factor):
                cause = f"{self.name(*slots)} is off by a factor of {factor:.3g}"
                cure = self._scale_line(slots, factor)
                cure += ", or scale its B or g alike" * (slots[0] in self.pushes)
                yield Repair(
                    self._times(slots, factor),
                    cause,
                    Finding("scale_wrong", cure, self.signal(*slots), effect=Effect.FAULT),
                    subject=slots,
                )
        if len(self.pushes) > 1:
            factor = self._fit(lambda p: self._times(self.pushes, p[0]), [1.0])[0]
            if _matters(factor) and not self._motion.plant.constants:
                cause = f"all inputs act {factor:.3g} times as strongly as modelled"
                yield Repair(
                    self._times(self.pushes, factor),
                    cause,
                    Finding("input_gain_wrong", "scale each B or g by that", effect=Effect.FAULT),
                )

    def _turns(self) -> Iterator[Repair]:
        """The rotation, swap or reflection nearest to the best linear map of a source's numbers."""
        for slots in (
            group for group in self._sources() if len(group) > 1 and group[0] in self.pushes
        ):

            def mapped(p: Array, slots: list[int] = slots) -> Variant:
                table = self._given.table.copy()
                table[:, slots] = table[:, slots] @ p.reshape(len(slots), -1).T
                return self._given._replace(table=table)

            turn = linalg.polar(
                self._fit(mapped, np.eye(len(slots)).ravel()).reshape(len(slots), -1)
            )[0]
            if np.abs(turn - np.eye(len(slots))).max() > _RATIO - 1:
                angle = math.degrees(np.abs(np.angle(np.linalg.eigvals(turn))).max())
                how = (
                    f"rotated by {angle:.0f} degrees"
                    if np.linalg.det(turn) > 0
                    else "swapped or mirrored"
                )
                cure = (
                    f"transform {self.key(slots[0])} into the state's frame, or multiply its B "
                    f"or g from the right by {(turn.round(2) + 0).tolist()}"
                )
                yield Repair(
                    mapped(turn),
                    f"the axes {self.name(*slots)} are {how}",
                    Finding("frame_wrong", cure, self.signal(*slots), effect=Effect.FAULT),
                    subject=slots,
                )

    def _entries(self) -> Iterator[Repair]:
        """Of A, in the row that is worst."""
        game, row = (
            self._setup.game,
            int((self._motion.shares(self._given) - self._motion.noise).argmax()),
        )
        for j in range(game.states if game.matrices and self._setup.file.dynamics.A else 0):
            push = np.outer(self._motion.plant.place(self._given)[:, j], np.eye(game.states)[row])
            change = self._fit(lambda p, push=push: self._given._replace(extra=p[0] * push), [0.0])[
                0
            ]
            value = game.matrices[0][row, j] if game.matrices else 0.0
            if value and _matters(1 + change / value):
                cause = f"A[{row}][{j}] is about {value + change:.3g}, not {value:.3g}"
                cure = f"set dynamics.A.{row}.{j}: {value + change:.3g}"
                yield Repair(
                    self._given._replace(extra=change * push),
                    cause,
                    Finding("matrix_entry_wrong", cure, effect=Effect.FAULT),
                )

    def _fit(self, change: Callable[..., Variant], start: Sequence[float] | Array) -> Array:
        from scipy.optimize import least_squares  # Slow to import.

        def misfit(p: Array) -> Array:
            return self._motion.misfit(change(p)).ravel()

        enough = misfit(np.array(start)).size >= len(start)
        return (
            least_squares(misfit, start, method="lm", ftol=1e-4, max_nfev=60).x
            if enough
            else np.array(start)
        )

    def _groups(self) -> list[list[int]]:
        """Each signal alone, then each source that has several."""
        return [[slot] for slot in self._scaled] + [g for g in self._sources() if len(g) > 1]

    def _sources(self) -> list[list[int]]:
        """The slots of each source of a state, an input or a disturbance."""
        keys = dict.fromkeys(self.key(slot) for slot in self._scaled)
        return [[slot for slot in self._scaled if self.key(slot) == key] for key in keys]

    def _times(self, slots: Sequence[int], factor: float) -> Variant:
        table = self._given.table.copy()
        table[:, slots] *= factor
        return self._given._replace(table=table)

    def _later(self, slots: Sequence[int], shift: float) -> Variant:
        """Within each stretch without a gap; its ends are continued by straight lines."""
        table, times, stretches = (
            self._given.table.copy(),
            self._motion.times,
            self._motion.stretches,
        )
        first, last = (np.searchsorted(stretches, stretches, side) for side in ("left", "right"))
        places = np.arange(len(times)) - shift / np.median(np.diff(times))
        before = np.maximum(np.minimum(np.floor(places).astype(int), last - 2), first)
        early, late = table[before][:, slots], table[np.minimum(before + 1, last - 1)][:, slots]
        table[:, slots] = early + (places - before)[:, None] * (late - early)
        return self._given._replace(table=table)

    def _scale_line(self, slots: Sequence[int], factor: float) -> str:
        line = self._line("scale", slots, lambda channel: factor * channel.scale)
        if any(self._channels[slot].offset for slot in slots):
            line += " and " + self._line("offset", slots, lambda channel: factor * channel.offset)
        return line

    def _line(self, option: str, slots: Sequence[int], better: Callable[..., float]) -> str:
        key = self.key(slots[0])
        source: list[Channel] = [
            channel for channel in self._channels.values() if channel.key == key
        ]
        values = [f"{better(c) if c.slot in slots else getattr(c, option):.3g}" for c in source]
        value = values[0] if len({*values}) == 1 else f"[{', '.join(values)}]"
        return f"set {key}.{option}: {value}"


def _matters(factor: float) -> bool:
    return not 1 / _RATIO < factor < _RATIO
