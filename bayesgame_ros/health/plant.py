"""How much of the measured motion the dynamics leave unexplained.

Over three blocks in a row, the change of the state must equal Simpson's rule on f + g u + g_w w. No
player's behaviour enters that.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesgame_ros.forecast.plan import find_rates
from bayesgame_ros.game import formulas
from bayesgame_ros.game.compiled.kernels import Kernel, compile_kernel
from bayesgame_ros.game.compiled.layout import evaluate
from bayesgame_ros.game.dynamics import FormulaDynamics
from bayesgame_ros.game.model import Game
from bayesgame_ros.health.blocks import Block
from bayesgame_ros.numerics import Array, Mask

_ROUGH = 100.0  # A block that is so many times rougher than most holds a step or a spike, ...
_VISIBLE = 1e-3  # ... if that is this share of the signal's variance.
_FAR_MORE, _HIDING = 100.0, 0.02  # Shares of the motion that is seen.
_TRIMMED = 0.05  # A short stretch of bad data is no fault of the wiring.


class Variant(NamedTuple):
    """The data and the model, as they are or with a repair."""

    table: Array
    """(blocks, columns of a mapping's row)."""
    on_state: bool
    time_scale: float = 1.0
    constants: Array | None = None
    extra: Array | float = 0.0
    """Added to ẋ."""


class Plant:
    def __init__(self, game: Game, hidden: Sequence[int]) -> None:
        """`hidden` are the inputs without a sensor."""
        self.game, self.hidden, n = game, list(hidden), game.states
        self.inputs = slice(2 * n, 2 * n + game.inputs)
        self.disturbances = slice(3 * n + game.inputs, 3 * n + game.inputs + game.disturbance_size)
        written = isinstance(game.dynamics, FormulaDynamics) and game.dynamics
        named = written.constants.items() if written else ()
        self.constants = {name: value for name, value in named if not isinstance(value, str)}
        self._kernel = (
            _with_free_constants(game, written, [*self.constants])
            if written and self.constants
            else None
        )

    def place(self, variant: Variant) -> Array:
        """Where f and g are taken."""
        states, references = np.split(variant.table[:, : 2 * self.game.states], 2, axis=1)
        return states if variant.on_state else self.game.error(states, references)

    def matrices(self, variant: Variant) -> tuple[Array, Array]:
        """f, and g of the inputs and the disturbances side by side."""
        place, game = self.place(variant), self.game
        f, g = game.drift_and_input(place)
        return f, np.concatenate([g, game.disturbance_input(place)], axis=2)

    def derivatives(self, variant: Variant) -> Array:
        pushes = np.hstack([variant.table[:, self.inputs], variant.table[:, self.disturbances]])
        if variant.constants is None or self._kernel is None:
            f, g = self.matrices(variant)
            return np.asarray(f + np.einsum("kij,kj->ki", g, pushes) + variant.extra)
        rows = np.hstack(
            [self.place(variant), pushes, np.tile(variant.constants, (len(pushes), 1))]
        )
        return evaluate(self._kernel.address, rows, self.game.states)


class Motion:
    """Some blocks, and the test of a variant on them. Shares are of a state's mean square rate."""

    def __init__(self, plant: Plant, blocks: Block, estimated: Collection[int] = ()) -> None:
        self.estimated = estimated
        self.plant, self.times, n = plant, np.asarray(blocks.time), plant.game.states
        self.given = Variant(blocks.mean, plant.game.acts_on == "state")
        self.stretches = np.cumsum(~np.asarray(blocks.joined))
        usual = np.median(blocks.roughness, axis=0)
        rough = (blocks.roughness > np.maximum(_ROUGH * usual, _VISIBLE * blocks.mean.var(0))).any(
            1
        )
        whole = (self.stretches[2:] == self.stretches[:-2]) & ~(
            rough[2:] | rough[1:-1] | rough[:-2]
        )
        steps = np.diff(self.times)
        self._untrimmed = 1 + np.flatnonzero(whole & (steps[1:] > 0) & (steps[:-1] > 0))
        self.middles = self._untrimmed
        g = np.nan_to_num(plant.matrices(self.given)[1])
        free = g[:, :, plant.hidden]
        self._blind = free @ np.linalg.pinv(free) if plant.hidden else None
        if len(self.middles):
            self.middles = self.middles[_is_kept(self.misfit(self.given))]
        self.noise = np.zeros(n)
        """The share that white sensor noise accounts for."""
        if len(self.middles):
            noise, span = usual / np.median(blocks.samples), np.median(steps[self.middles]) * 2
            # An estimated state is smooth, and its noise is that of differences of the sensors.
            positions = {j: i for i, j in find_rates(plant.game).items() if i not in estimated}
            for j in estimated:
                noise[j] = 8 * noise[positions[j]] / span**2 if j in positions else np.inf
            pushes = np.append(noise[plant.inputs], noise[plant.disturbances])
            variance = 2 * noise[:n] / span**2 + (g**2).mean(axis=0) @ pushes / 2
            seen = 1 if self._blind is None else 1 - np.einsum("kii->i", self._blind) / len(g)
            self.noise = seen * variance / self._size(self.given) ** 2

    @property
    def drowned(self) -> bool:
        """Whether a state should move far more than it does, and its noise hides how it does.

        Longer blocks then show it, as when the unit of time is wrong.
        """
        return bool(
            len(self.middles)
            and ((self.shares(self.given) > _FAR_MORE) & (self.noise > _HIDING)).any()
        )

    def misfit(self, variant: Variant) -> Array:
        """(triples, states), over the RMS of each state's rate of change."""
        return self._misfit(variant, self.middles)

    def shares(self, variant: Variant) -> Array:
        """Each variant leaves out the triples that it fits worst itself.

        Those that the given data fit worst show a fault best, so that without them too small a
        repair would win.
        """
        misfit = self._misfit(variant, self._untrimmed)
        return np.asarray((misfit[_is_kept(misfit)] ** 2).mean(axis=0))

    def _misfit(self, variant: Variant, k: np.ndarray) -> Array:
        """This is `misfit` for the triples around the blocks `k`."""
        rates, observed = self.plant.derivatives(variant), self._observed(variant, k)
        a, b = (
            (self.times[k] - self.times[k - 1])[:, None],
            (self.times[k + 1] - self.times[k])[:, None],
        )
        mean = (
            (2 - b / a) * rates[k - 1]
            + (a + b) ** 2 / (a * b) * rates[k]
            + (2 - a / b) * rates[k + 1]
        )
        miss = observed - mean / 6
        if self._blind is not None:  # An input without a sensor can explain anything along its g.
            miss -= np.einsum("kij,kj->ki", self._blind[k], miss)
        return np.clip(np.nan_to_num(miss / self._size(variant), nan=1e9), -1e9, 1e9)

    def _observed(self, variant: Variant, k: np.ndarray) -> Array:
        states = variant.table[:, : self.plant.game.states]
        spans = (self.times[k + 1] - self.times[k - 1]) * variant.time_scale
        return np.asarray((states[k + 1] - states[k - 1]) / spans[:, None])

    def _size(self, variant: Variant) -> Array:
        """A state that hardly moves is measured against the others."""
        sizes = np.sqrt((self._observed(variant, self.middles) ** 2).mean(axis=0))
        return np.asarray(np.maximum(sizes, 1e-6 * sizes.max() + 1e-12))


def _is_kept(misfit: Array) -> Mask:
    """This marks all triples but the few with the largest misfit."""
    worst = np.abs(misfit).max(axis=1)
    return np.asarray(worst <= np.quantile(worst, 1 - _TRIMMED))


def _with_free_constants(game: Game, dynamics: FormulaDynamics, names: list[str]) -> Kernel:
    """ẋ, from rows that hold the state, the inputs, the disturbances and the constants."""
    n = game.states
    matrices = [*dynamics.g, *(each.g for each in game.disturbances)]
    rows = [[str(f), *(str(e) for g in matrices for e in g[j])] for j, f in enumerate(dynamics.f)]

    def derivatives(symbols: Sequence[Any]) -> list[Any]:
        constants = {**dynamics.constants, **dict(zip(names, symbols[-len(names) :]))}
        values, pushes = (
            formulas.scope(symbols[:n], dynamics.state_names, constants),
            [1, *symbols[n:]],
        )
        return [
            sum(
                formulas.to_expression(entry, values, "dynamics") * u
                for entry, u in zip(row, pushes)
            )
            for row in rows
        ]

    definitions = {name: text for name, text in dynamics.constants.items() if name not in names}
    key = "free constants", rows, names, definitions, dynamics.state_names
    return compile_kernel(key, n + len(rows[0]) - 1 + len(names), derivatives)
