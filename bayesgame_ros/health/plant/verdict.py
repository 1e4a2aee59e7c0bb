"""Judges each repair of the best explanation: whether it is named, and whether it is sure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.health.plant import floor
from bayesgame_ros.health.plant.feedback import FeedbackLaws
from bayesgame_ros.health.plant.fitting import Explanation, Fitted, evaluate, refine
from bayesgame_ros.health.plant.repair import Evidence, Stage
from bayesgame_ros.health.plant.rivals import agree, rank_rivals, retimes_state
from bayesgame_ros.health.plant.search import Option, Search
from bayesgame_ros.health.plant.timing_repairs import SensorFilter
from bayesgame_ros.numerics import Array, Mask

_ORDINARY_FILTER = 0.015  # Seconds. The rates of recorded steering wheels lag by 6 to 11 ms.
_MOST_OF_THE_WORK = 2.0  # The share is so many times larger without a repair that does it.


class Verdict(NamedTuple):
    """What the data say of one repair."""

    part: Fitted
    before: Array
    """Each state's share with all other repairs, but without this one."""
    after: Array
    mended: Mask
    """The states in which it removes most of the misfit."""
    is_proven: bool
    """Whether it leaves too little for any unknown cause to be the true one."""
    rivals: Sequence[Fitted]
    """Other repairs that fit as well in its place."""
    is_ambiguous: bool
    """Whether a rival would give other costs."""
    objectors: Sequence[str]
    """The players whose feedback law fits better without it."""

    @property
    def is_sure(self) -> bool:
        """Whether its settings are known to work."""
        return self.is_proven and not self.is_ambiguous and not self.objectors

    @property
    def state(self) -> int:
        """The mended state that gains most."""
        return int(np.where(self.mended, self.before - self.after, -np.inf).argmax())


def judge_repairs(evidence: Evidence, search: Search, best: Explanation) -> list[Verdict]:
    """Return a verdict on each fault that is large enough, and mends some state's equation."""
    residual = evidence.residual
    laws = FeedbackLaws(evidence)
    verdicts = []
    for part in sorted(best.parts, key=lambda part: part.repair.stage):
        without = evaluate(residual, best.without(part.repair))
        is_fault = part.is_notable and not _is_harmless_filter(laws, part, best, without)
        if is_fault and floor.is_mended(residual, without.shares, best.hypothesis).any():
            options = rank_rivals(laws, search.alternatives(best, part))
            verdicts.append(_judge(evidence, search, laws, without, options))
    return [verdict for verdict in verdicts if verdict.mended.any()]


def _is_harmless_filter(
    laws: FeedbackLaws, part: Fitted, best: Explanation, without: Explanation
) -> bool:
    """Return whether this is a short filter on a state, of which no player's law shows a sign.

    Most real rates lag by a sample, and that matters only beside a player as exact as a robot. But
    where the system only settles, the gains absorb any filter and the laws show nothing.
    """
    repair, parameters = part
    is_on_state = isinstance(repair, SensorFilter) and retimes_state(repair)
    if not is_on_state or abs(parameters[0]) >= _ORDINARY_FILTER:
        return False
    if not laws.is_driven and not repair.evidence.residual.model.unmeasured_inputs:
        return False
    return not laws.players_against(without.hypothesis, best.hypothesis)


def _judge(
    evidence: Evidence,
    search: Search,
    laws: FeedbackLaws,
    without: Explanation,
    options: list[Option],
) -> Verdict:
    residual = evidence.residual
    chosen, *rivals = options
    repair = chosen.part.repair
    hypothesis = chosen.explanation.hypothesis
    mended = floor.is_mended(residual, without.shares, hypothesis)
    has_size = len(chosen.part.parameters) > 0  # Without one, it cannot be a little wrong.
    is_proven = not has_size or _is_proven(search, without, chosen)
    objectors = (
        laws.players_against(hypothesis, without.hypothesis) if retimes_state(repair) else []
    )
    part = chosen.part
    if repair.stage == Stage.TIMING:
        (part,) = (each for each in refine(residual, chosen.explanation) if each.repair is repair)
    return Verdict(
        part=part,
        before=without.shares,
        after=chosen.explanation.shares,
        mended=mended,
        is_proven=bool(is_proven),
        rivals=[rival.part for rival in rivals],
        is_ambiguous=not all(agree(evidence, chosen.part, rival.part) for rival in rivals),
        objectors=objectors,
    )


def _is_proven(search: Search, without: Explanation, option: Option) -> bool:
    """Return whether a repair leaves too little for an unknown cause to be the true one.

    Together with slight misfits, a small repair can mimic anything. It must then do most of the
    work: the others alone, at their best, must leave much more.
    """
    part, explanation = option
    residual = part.repair.evidence.residual
    is_proven = floor.is_proven(residual, without.shares, explanation.hypothesis)
    if not all(other.is_notable for other in without.parts):
        is_proven &= search.refit(without.parts).shares > _MOST_OF_THE_WORK * explanation.shares
    return bool(is_proven.any())
