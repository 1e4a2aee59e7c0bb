"""Decides whether the dynamics explain the motion, and if not, which repairs would.

All figures here are shares of a state's mean square rate of change, as `residual` defines them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant import floor, wording
from bayesgame_ros.health.plant.dead_fields import (
    DEAD_MISFIT,
    MOST_NOISE,
    find_dead_field,
    find_dead_state,
    find_silent_inputs,
)
from bayesgame_ros.health.plant.fitting import Fitted, mend
from bayesgame_ros.health.plant.model_repairs import WrongConstant, WrongMatrixEntry
from bayesgame_ros.health.plant.plant_flaws import DryFriction
from bayesgame_ros.health.plant.repair import Evidence
from bayesgame_ros.health.plant.search import Search
from bayesgame_ros.health.plant.verdict import Verdict, judge_repairs
from bayesgame_ros.numerics import Array, Mask

_FEWEST_TRIPLES = 16  # With fewer, the noise is too poorly known.
_GROSS_MISFIT = 0.5  # This much is reported even though no repair is found.


def diagnose(evidence: Evidence, pause: Callable[[], None]) -> list[Finding]:
    """Return a finding for each cause of a misfit, and one for a gross misfit that has none.

    `pause` is called between the repairs, so that other threads can run.
    """
    residual = evidence.residual
    if residual.triples < _FEWEST_TRIPLES or not floor.exceeds_noise(residual).any():
        return []
    shares = residual.shares(residual.given)
    dead_state = find_dead_state(evidence, shares)
    if dead_state:
        return [dead_state]

    search = Search(evidence, pause)
    verdicts = judge_repairs(evidence, search, search.best_explanation())
    dead_field = find_dead_field(evidence, _open_to_dead_field(evidence, verdicts))
    if dead_field:
        return [dead_field]
    if sum(verdict.is_ambiguous for verdict in verdicts) > 1:
        return [_describe_undecided(evidence, shares, verdicts)]

    mended = mend(residual, [verdict.part for verdict in verdicts if verdict.is_sure])
    findings = [
        _doubt_for_silent_inputs(evidence, verdict, wording.describe(evidence, verdict, mended))
        for verdict in verdicts
    ]
    excess = _excess(evidence, [verdict.part for verdict in verdicts])
    # Without the model's derivative, the estimator measures what the dynamics miss.
    if excess.max() > _GROSS_MISFIT and evidence.setup.file.estimator.derivative == "model":
        findings.append(_describe_unexplained(evidence, int(excess.argmax()), shares))
    return findings


def _excess(evidence: Evidence, parts: Sequence[Fitted]) -> Array:
    """Return what these repairs leave beyond the noise, in each state that moves."""
    residual = evidence.residual
    hypothesis = mend(residual, parts)
    noise = residual.noise_shares_under(hypothesis)
    return np.where(noise < MOST_NOISE, residual.shares(hypothesis) - noise, 0.0)


def _open_to_dead_field(evidence: Evidence, verdicts: Sequence[Verdict]) -> Mask:
    """Mark the states whose misfit a dead field could cause.

    A missing input is some function of the state, which any repair with a size may mimic. Only a
    sign, degrees and dry friction are too distinct for that.
    """
    distinct = []
    is_open = np.zeros(evidence.setup.game.states, dtype=bool)
    for verdict in verdicts:
        is_exact = not len(verdict.part.parameters) and not verdict.is_ambiguous
        if is_exact or isinstance(verdict.part.repair, DryFriction):
            distinct.append(verdict.part)
        else:
            is_open |= verdict.mended
    return np.asarray(is_open | (_excess(evidence, distinct) > DEAD_MISFIT))


def _doubt_for_silent_inputs(evidence: Evidence, verdict: Verdict, finding: Finding) -> Finding:
    """Return the finding on a repair, but name first any input whose absence it may only mimic.

    A sensor that reads only noise is not connected, or its player rests. The data cannot tell.
    """
    if not isinstance(verdict.part.repair, WrongConstant | WrongMatrixEntry):
        return finding
    silent = find_silent_inputs(evidence, verdict.mended)
    if not silent:
        return finding
    text = (
        f"Check first whether a sensor is dead: {evidence.sources.describe_with_verb(silent)} only "
        f"noise. The following holds only if nothing acts there. {finding.text}"
    )
    return replace(finding, text=text, settings={})


def _describe_undecided(evidence: Evidence, shares: Array, verdicts: Sequence[Verdict]) -> Finding:
    causes = ", and ".join(wording.cause_of(verdict.part) for verdict in verdicts)
    remark = f" Several sets of repairs fit equally well, such as this one: {causes}."
    return _describe_unexplained(evidence, int(shares.argmax()), shares, remark)


def _describe_unexplained(
    evidence: Evidence, state: int, shares: Array, remark: str = ""
) -> Finding:
    text = (
        f"{wording.describe_misfit(evidence, state, shares)}, and no single repair mends that."
        f"{remark} Check the model, the units and the frames; if something else pushes the system, "
        "declare it under disturbances."
    )
    subject = evidence.setup.quantities[state].name
    return Finding("motion_unexplained", text, subject=subject, effect=Effect.FAULT)
