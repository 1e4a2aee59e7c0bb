"""Puts a judged repair into the sentences of a finding."""

from dataclasses import replace

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.health.plant.fitting import Fitted
from bayesgame_ros.health.plant.floor import MOST_LEFT
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.model_repairs import WrongConstant, WrongMatrixEntry
from bayesgame_ros.health.plant.repair import Advice, Evidence, Stage
from bayesgame_ros.health.plant.verdict import Verdict
from bayesgame_ros.numerics import Array

_MOST_RIVALS = 2  # A longer list helps nobody.

_WHICH_PLANT = (
    "The players' gains do not depend on that. The costs are those for which these gains are "
    "optimal on the plant of the game file, which lacks this flaw, as the forecasts do."
)
_FLAW_IN_ESTIMATE = (
    "The costs refer to the plant of the game file, which lacks this flaw. Signals without a "
    "sensor are estimated from that plant, so the costs may be off by more than their bands."
)
_UNPROVEN = (
    "What is left is more than noise, so the true cause may be another, and no setting is offered. "
    "The costs refer to the plant of the game file, and may be off by more than their bands."
)
_UNDECIDED = (
    "These data cannot tell which is true, so find that out before you change anything or trust "
    "the costs."
)


def describe(evidence: Evidence, verdict: Verdict, mended: Hypothesis) -> Finding:
    """Return the finding for one repair. `mended` holds all repairs that have settings."""
    own = verdict.part
    advice = own.repair.advise(own.parameters, mended) if verdict.is_sure else _alone(own)
    finding = advice.finding
    state = verdict.state
    sentences = [
        f"{describe_misfit(evidence, state, verdict.before)}, and "
        f"{_percent(verdict.after[state])} if {advice.cause}."
    ]
    effect = finding.effect
    if own.repair.stage == Stage.PLANT:
        residual = evidence.residual
        rests_on_plant = bool(residual.estimated or residual.model.unmeasured_inputs)
        if rests_on_plant:
            sentences.append(_FLAW_IN_ESTIMATE)
            effect = Effect.DOUBT
        elif not verdict.is_ambiguous:
            sentences.append(_WHICH_PLANT)
    elif verdict.objectors:
        sentences.append(_describe_objection(verdict, finding.text))
    elif verdict.is_proven:
        sentences.append(f"To mend that, {finding.text}.")
    else:
        sentences.append(_UNPROVEN)
        leaves_gains = isinstance(own.repair, WrongConstant | WrongMatrixEntry)
        if effect == Effect.FAULT and (leaves_gains or verdict.before[state] < MOST_LEFT):
            effect = Effect.DOUBT

    sentences += [_describe_rival(rival, verdict) for rival in verdict.rivals[:_MOST_RIVALS]]
    if verdict.is_ambiguous:
        sentences.append(_UNDECIDED)
        effect = max(effect, Effect.DOUBT)
    settings = finding.settings if verdict.is_sure else {}
    return replace(finding, text=" ".join(sentences), settings=settings, effect=effect)


def cause_of(part: Fitted) -> str:
    """Return the clause that names a fitted repair's fault."""
    return _alone(part).cause


def _alone(part: Fitted) -> Advice:
    repair, parameters = part
    return repair.advise(parameters, repair.apply(repair.evidence.residual.given, parameters))


def _describe_rival(rival: Fitted, verdict: Verdict) -> str:
    advice = _alone(rival)
    if advice.finding.text and verdict.is_proven:
        return f"It fits as well that {advice.cause}: then {advice.finding.text}."
    return f"It fits as well that {advice.cause}."


def _describe_objection(verdict: Verdict, cure: str) -> str:
    players = ", ".join(verdict.objectors)
    return (
        f"But {players} seems to act on the signal as it was recorded, so no setting is offered. "
        f"As it stands, only the gains of {players} are right. For those of any other player, "
        f"{cure}."
    )


def describe_misfit(evidence: Evidence, state: int, shares: Array) -> str:
    """Return the clause that says how much of a state's motion is unexplained."""
    name = evidence.setup.quantities[state].name
    return f"The dynamics leave {_percent(shares[state])} of the motion of {name} unexplained"


def _percent(share: float) -> str:
    """Return a share in words, with two digits at most."""
    if share > 0.995:
        return "all"
    if share > 0.05:
        return f"{share:.0%}"
    return f"{100 * share:.2g}%"
