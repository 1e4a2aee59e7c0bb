"""How a player departs from ideal feedback.

u(t) = clip(policy(e(t - delay)) + feedforward · need(t) + offset + motor noise, limits)

`need` is the input with which that player alone would keep the system on the reference.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesgame_ros.errors import InputError
from bayesgame_ros.numerics import Array

LONGEST_DELAY = 0.6


class HabitArrays(NamedTuple):
    """NaN stands for a habit that is not given."""

    delay: Array
    feedforward: Array
    offset: Array
    limits: Array
    """All but the delay have one entry per input."""


@dataclass(frozen=True)
class Habits:
    """None leaves a habit to the evidence when estimating, and leaves it out when simulating."""

    delay: float | None = None
    """Seconds."""
    feedforward: ArrayLike | None = None
    offset: ArrayLike | None = None
    """Each is one number, or one per input."""
    limits: ArrayLike | None = None
    """[low, high], or one such pair per input."""

    def arrays(self, player: str, inputs: int) -> HabitArrays:
        key = f"players.{player}"
        if self.delay is not None and not 0 <= self.delay <= LONGEST_DELAY:
            raise InputError(f"{key}.delay is {self.delay}; give 0 to {LONGEST_DELAY} seconds")

        def spread(name: str, default: ArrayLike, shape: tuple[int, ...], form: str) -> Array:
            given = getattr(self, name)
            try:
                values = np.asarray(default if given is None else given, dtype=float)
                if len(shape) > 1 and values.shape[-1:] != (2,):
                    raise ValueError
                return np.broadcast_to(values, shape).copy()
            except (TypeError, ValueError):
                raise InputError(
                    f"{key}.{name}: give {form}, or one for each of its {inputs} input(s)"
                ) from None

        limits = spread("limits", [-np.inf, np.inf], (inputs, 2), "[low, high]")
        if not (limits[:, 0] < limits[:, 1]).all():
            raise InputError(f"{key}.limits must be [low, high] with low < high")
        return HabitArrays(
            np.array(np.nan if self.delay is None else self.delay, dtype=float),
            spread("feedforward", np.nan, (inputs,), "one number"),
            spread("offset", np.nan, (inputs,), "one number"),
            limits,
        )

    @property
    def plain(self) -> bool:
        """Whether it states nothing that an ideal player would not do."""
        given = [each for each in (self.delay, self.feedforward, self.offset) if each is not None]
        return self.limits is None and not any(np.any(each) for each in given)
