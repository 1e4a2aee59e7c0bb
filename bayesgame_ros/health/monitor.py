"""Watches the samples for what no player could cause: a plant that misfits, and repeated data."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.blocks import Block, Blocks, merge
from bayesgame_ros.health.diagnosis import diagnose
from bayesgame_ros.health.leaps import find_excursion
from bayesgame_ros.health.plant import Motion, Plant, Variant
from bayesgame_ros.health.repeats import Repeats
from bayesgame_ros.numerics import Array

_MERGED, _FEWEST = 4, 30
_GUESSED = Finding(
    "dynamics_guessed",
    "The dynamics in the game file are a guess. Write in those of your system, and remove "
    "dynamics.guessed.",
    effect=Effect.FAULT,
)


class Verdict(NamedTuple):
    misfit: Finding | None
    excursion: Finding | None


class Monitor:
    """`examine` may run on another thread. A finding stands until the posterior is reset."""

    def __init__(self, setup: Setup, columns: bool = False) -> None:
        """`columns` says that the samples come from a table, not from topics."""
        self._setup, self._columns, game = setup, columns, setup.game
        hidden = [game.role(name).inputs for name in setup.estimator_options.unmeasured]
        self._plant = Plant(game, [k for part in hidden for k in range(part.start, part.stop)])
        self._turning = np.zeros(setup.mapping.width, dtype=bool)
        self._turning[: 2 * game.states] = np.tile(game.angles, 2)
        self.reset()

    def reset(self) -> None:
        self._blocks, self._repeats = Blocks(self._turning), Repeats()
        self._misfit = _GUESSED if self._setup.file.dynamics.guessed else None
        self._excursion: Finding | None = None

    def observe(self, sample: Sample) -> None:
        row = self._blocks.open_row(sample.stamp)
        self._setup.mapping.fill_row(sample, row)
        self._repeats.add(row.tobytes())

    def examine(
        self, pause: Callable[[], None] = lambda: None, estimated: Collection[int] = ()
    ) -> None:
        """Test the last minute against the plant. The `estimated` states have no sensor."""
        blocks = self._blocks
        if len(closed := blocks.closed.copy()) < 3 or self._setup.file.dynamics.guessed:
            return
        parts = []
        for part in zip(*closed):
            pause()
            parts.append(np.array(part))
        found, excursion = self.judge(Block._make(parts), estimated, pause)
        milder = found and self._misfit and found.effect < self._misfit.effect
        if blocks is self._blocks:  # Else it was reset meanwhile.
            self._misfit = found if found and not milder else self._misfit
            self._excursion = self._excursion or excursion

    def judge(
        self, blocks: Block, estimated: Collection[int], pause: Callable[[], None] = lambda: None
    ) -> Verdict:
        interval = float(np.median(np.diff(blocks.time)) / np.median(blocks.samples))
        with np.errstate(all="ignore"):
            excursion = find_excursion(self._setup, blocks)
            motion = Motion(self._plant, blocks, estimated)
            while motion.drowned and len(blocks.mean) >= _MERGED * _FEWEST:
                motion = Motion(self._plant, blocks := merge(blocks, _MERGED), estimated)
            return Verdict(diagnose(self._setup, motion, interval, self._columns, pause), excursion)

    def rebuild(self) -> Array | None:
        """[seconds, inputs] between the newest two blocks, with what the motion says of each input
        that has no sensor. None if there is no such input, or a gap lies between them."""
        closed, plant = self._blocks.closed, self._plant
        if not plant.hidden or len(closed) < 2 or not closed[-1].joined:
            return None
        before, after, n = closed[-2], closed[-1], plant.game.states
        middle = Variant((before.mean + after.mean)[None] / 2, plant.game.acts_on == "state")
        rate = plant.game.error(after.mean[:n], before.mean[:n]) / (after.time - before.time)
        g, inputs = plant.matrices(middle)[1][0][:, plant.hidden], middle.table[0, plant.inputs]
        miss = np.nan_to_num(rate - plant.derivatives(middle)[0])
        inputs[plant.hidden] = np.linalg.lstsq(np.nan_to_num(g), miss, rcond=None)[0]
        return np.append((before.time + after.time) / 2, inputs)

    def findings(self) -> list[Finding]:
        return [each for each in (self._misfit, self._excursion, self._repeats.finding()) if each]


def blame(
    warnings: Mapping[str, Sequence[str]], findings: Iterable[Finding]
) -> dict[str, list[str]]:
    """Each player's warnings, given what is known of the signals."""
    grave = [finding for finding in findings if finding.effect >= Effect.DOUBT]
    faulty = any(finding.effect >= Effect.FAULT for finding in grave)
    own = ["Until that is mended, the costs mean nothing, and say nothing about the players."]
    texts = [finding.text for finding in grave]
    return {player: [*texts, *(own if faulty else said)] for player, said in warnings.items()}
