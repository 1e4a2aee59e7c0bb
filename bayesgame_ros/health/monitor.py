"""Watches the samples for what no player could cause: a plant that misfits, and repeated data."""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.blocks import Block, BlockAverager, merge_blocks
from bayesgame_ros.health.constant_fields import ConstantFields
from bayesgame_ros.health.excursions import find_excursion
from bayesgame_ros.health.plant.diagnosis import diagnose
from bayesgame_ros.health.plant.model import PlantModel
from bayesgame_ros.health.plant.reference_units import find_reference_in_degrees
from bayesgame_ros.health.plant.repair import Evidence
from bayesgame_ros.health.plant.residual import PlantResidual
from bayesgame_ros.health.plant.sources import Sources, possible_angles
from bayesgame_ros.health.plant.unmeasured import rebuild_inputs
from bayesgame_ros.health.repeats import RepeatDetector
from bayesgame_ros.health.wraps import centre_angles, describe_wrap
from bayesgame_ros.numerics import Array

_FEWEST_BLOCKS = 3  # Simpson's rule needs so many.
_MERGED_BLOCKS = 4  # Where noise hides the motion, blocks are made so many times longer, ...
_FEWEST_MERGED = 30  # ... as long as this leaves enough of them for the test.

_DYNAMICS_GUESSED = Finding(
    "dynamics_guessed",
    "The dynamics in the game file are a guess. Write in those of your system, and remove "
    "dynamics.guessed.",
    effect=Effect.FAULT,
)


class Examination(NamedTuple):
    """What one examination of the blocks has found."""

    misfits: list[Finding]
    """The causes for which the plant's equation does not explain the motion."""
    excursion: Finding | None
    """That a state jumped away and came back."""


class Monitor:
    """Tests the signals of a game, whatever its players do.

    Give each sample to `observe`, call `examine` now and then, and read `findings`. `examine` may
    run on another thread. A finding stands until `reset`, as the posterior that it concerns does.
    """

    def __init__(self, setup: Setup, columns: bool = False) -> None:
        """`columns` says that the samples come from a table, so that findings name its columns."""
        self._setup = setup
        self._from_table = columns
        self._model = PlantModel(setup.game, setup.estimator_options.unmeasured)
        layout = self._model.layout
        self._is_angle = np.zeros(layout.width, dtype=bool)
        self._is_angle[layout.state] = setup.game.angles
        self._is_angle[layout.reference] = setup.game.angles
        angles = possible_angles(setup, self._model.rates)
        self._may_wrap = angles + [layout.reference.start + state for state in angles]
        self.reset()

    def reset(self) -> None:
        """Forget all samples and findings."""
        self._averager = BlockAverager(self._is_angle, self._may_wrap)
        self._repeats = RepeatDetector()
        self._constant_fields = ConstantFields(self._model.layout.width)
        self._misfits = [_DYNAMICS_GUESSED] if self._setup.file.dynamics.guessed else []
        self._blocks_behind_misfits = 0
        self._excursion: Finding | None = None

    def observe(self, sample: Sample) -> None:
        """Take the next sample."""
        row = self._averager.next_row(sample.stamp)
        self._setup.mapping.fill_row(sample, row)
        self._repeats.add(row.tobytes())

    def examine(
        self, pause: Callable[[], None] = lambda: None, estimated: Collection[int] = ()
    ) -> None:
        """Test the last minute against the plant.

        `pause` is called between the steps, so that other threads can run. `estimated` holds the
        indices of the states that have no sensor.
        """
        averager = self._averager
        constant_fields = self._constant_fields
        closed = averager.closed.copy()
        if len(closed) < _FEWEST_BLOCKS:
            return
        blocks = _stack(closed, pause)
        is_guessed = self._setup.file.dynamics.guessed
        inputs_are_tested = not is_guessed and not self._model.unmeasured_inputs
        constant_fields.examine(blocks, self._sources(estimated), inputs_are_tested)
        if is_guessed:
            return
        turns = averager.unwrapper.turns
        centre_angles(blocks.mean, np.asarray(blocks.joined), turns, self._setup.game.states)
        verdict = self.judge(blocks, estimated, pause)
        was_reset_meanwhile = averager is not self._averager
        if not was_reset_meanwhile:
            self._remember(verdict, len(closed))

    def judge(
        self, blocks: Block, estimated: Collection[int], pause: Callable[[], None] = lambda: None
    ) -> Examination:
        """Return what these blocks show. This changes nothing, so another process can do it."""
        sample_interval = float(np.median(np.diff(blocks.time)) / np.median(blocks.samples))
        with np.errstate(all="ignore"):
            excursion = find_excursion(self._setup, blocks)
            evidence = Evidence(
                setup=self._setup,
                residual=self._residual_above_noise(blocks, estimated),
                sources=self._sources(estimated),
                sample_interval=sample_interval,
            )
            return Examination(misfits=_find_misfits(evidence, pause), excursion=excursion)

    def findings(self) -> list[Finding]:
        """Return all that has been found since the last reset."""
        found = (
            *self._wraps(),
            self._constant_fields.finding,
            *self._misfits,
            self._excursion,
            self._repeats.finding(),
        )
        return [finding for finding in found if finding]

    def rebuild_inputs(self) -> Array | None:
        """Return [seconds, inputs] between the newest two blocks, with unmeasured inputs rebuilt.

        It is None if every input has a sensor, or if a gap lies between these blocks.
        """
        closed = self._averager.closed
        if not self._model.unmeasured_inputs or len(closed) < 2 or not closed[-1].joined:
            return None
        before = closed[-2]
        after = closed[-1]
        time = (before.time + after.time) / 2
        return np.append(time, rebuild_inputs(self._model, before, after))

    def _sources(self, estimated: Collection[int]) -> Sources:
        return Sources(self._setup, self._model.layout, estimated, self._from_table)

    def _residual_above_noise(self, blocks: Block, estimated: Collection[int]) -> PlantResidual:
        """Return the residual over blocks that are long enough for the motion to show."""
        residual = PlantResidual(self._model, blocks, estimated)
        while residual.needs_longer_blocks and len(blocks.mean) >= _MERGED_BLOCKS * _FEWEST_MERGED:
            blocks = merge_blocks(blocks, _MERGED_BLOCKS)
            residual = PlantResidual(self._model, blocks, estimated)
        return residual

    def _wraps(self) -> list[Finding]:
        """Return a finding for each state that wraps, or whose reference does, undeclared."""
        game = self._setup.game
        states = {column % game.states for column in self._averager.unwrapper.turns}
        undeclared = [state for state in sorted(states) if not game.angles[state]]
        return [describe_wrap(self._setup.quantities[state].name, state) for state in undeclared]

    def _remember(self, verdict: Examination, blocks: int) -> None:
        """Keep the first excursion, and the newest misfits.

        Earlier ones stand if they were graver, unless they rested on fewer `blocks`.
        """
        is_as_grave = _gravest(verdict.misfits) >= _gravest(self._misfits)
        if verdict.misfits and (is_as_grave or blocks > self._blocks_behind_misfits):
            self._misfits = verdict.misfits
            self._blocks_behind_misfits = blocks
        if self._excursion is None:
            self._excursion = verdict.excursion


def _find_misfits(evidence: Evidence, pause: Callable[[], None]) -> list[Finding]:
    """Return the plant's findings, and that of a reference in degrees unless they contradict it."""
    findings = diagnose(evidence, pause)
    reference = find_reference_in_degrees(evidence)
    if reference is None:
        return findings
    if not evidence.residual.given.acts_on_state:
        return [reference]  # The plant feels such a reference, so the other findings are its work.
    if any(finding.code == "scale_wrong" for finding in findings):
        return findings  # It may be the state that is too small.
    return [reference, *findings]


def _gravest(findings: Iterable[Finding]) -> Effect:
    return max((finding.effect for finding in findings), default=Effect.NOTE)


def _stack(blocks: Iterable[Block], pause: Callable[[], None]) -> Block:
    """Return single blocks as one record of arrays."""
    fields = []
    for values in zip(*blocks):
        pause()
        fields.append(np.array(values))
    return Block._make(fields)
