"""Puts the misfit of a player's behaviour into words, where it is large enough to matter."""

import numpy as np

from bayesgame_ros.findings import Effect, Finding
from bayesgame_ros.game.model import Role
from bayesgame_ros.inference.levels import BAND_SIGMAS, LOOSE_TOLERANCE, TOLERANCE
from bayesgame_ros.inference.method import Misfit
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import TINY

_COST_PER_GAIN = 1.5  # A cost grows with between the first and the second power of the gains.
_PROBE = "a small probing input that nobody can foresee, declared under disturbances"


def check_behaviour(role: Role, posterior: Posterior, misfit: Misfit) -> list[Finding]:
    """Return at most one finding each on the model, the data left out, and what data can tell."""
    cost_size = np.linalg.norm(posterior.mean[role.cost])
    relative_std = float(np.linalg.norm(posterior.std[role.cost]) / (cost_size + TINY))
    inconstancy = _check_change(role.name, misfit) or _check_drift(role.name, misfit, relative_std)
    findings = (
        _check_model(role.name, misfit),
        _check_skipped(role.name, misfit),
        inconstancy or _check_separation(role.name, misfit, relative_std > TOLERANCE),
    )
    return [finding for finding in findings if finding]


def _check_model(player: str, misfit: Misfit) -> Finding | None:
    """Return the most basic way in which the model fails to explain the player."""
    opening = f"The model does not explain the behaviour of {player}"
    if misfit.unexplained > LOOSE_TOLERANCE:
        text = (
            f"{opening}: {misfit.unexplained**2:.0%} of the input's variance is neither feedback "
            "on the error, nor a habit, nor noise. Look for a wrong model, a habit that is wrongly "
            "given, or a cost that changes."
        )
        return Finding("behaviour_unexplained", text, player, effect=Effect.DOUBT)
    if misfit.nonlinearity > TOLERANCE:
        text = (
            f"{opening}: the input bends away from the policy as it grows, which biases the gains "
            f"by {misfit.nonlinearity:.0%} or more. If it saturates, give players.{player}.limits; "
            "otherwise try a richer basis."
        )
        return Finding("policy_nonlinear", text, player, effect=Effect.DOUBT)
    if misfit.suboptimal > TOLERANCE:
        text = (
            f"{opening}: no cost of this form makes the observed policy optimal; the nearest "
            f"differs by {misfit.suboptimal:.0%}. Try a richer basis, a full R or a wider prior."
        )
        return Finding("policy_suboptimal", text, player, effect=Effect.DOUBT)
    return None


def _check_skipped(player: str, misfit: Misfit) -> Finding | None:
    if misfit.skipped <= 1 - LOOSE_TOLERANCE:
        return None
    text = (
        f"{misfit.skipped:.0%} of the data on {player} were left out, because an input was near "
        f"its limits or the data had just resumed. Check players.{player}.limits, or record longer "
        "stretches without a gap."
    )
    return Finding("windows_skipped", text, player, effect=Effect.DOUBT)


def _check_change(player: str, misfit: Misfit) -> Finding | None:
    if not misfit.change:
        return None
    text = (
        f"The behaviour of {player} has changed, and the estimate lags: recent inputs differ "
        f"from it by {misfit.change:.0%}. A shorter estimator.forgetting_time follows sooner."
    )
    # The last of a lag lingers for seconds, within bands that the change itself has widened.
    effect = Effect.DOUBT if misfit.change > LOOSE_TOLERANCE else Effect.NOTE
    return Finding("behaviour_changed", text, player, effect=effect)


def _check_drift(player: str, misfit: Misfit, relative_std: float) -> Finding | None:
    """Return a finding if a time with other gains has moved the estimate beyond its band."""
    if misfit.drift <= max(TOLERANCE, BAND_SIGMAS * relative_std / _COST_PER_GAIN):
        return None
    text = (
        f"The gains of {player} were not the same throughout, so the cost is a mix of theirs at "
        f"different times, which moves the gains by {misfit.drift:.0%} or more. Replay the parts "
        "separately, or follow the change with a shorter estimator.forgetting_time."
    )
    return Finding("behaviour_mixed", text, player, effect=Effect.DOUBT)


def _check_separation(player: str, misfit: Misfit, has_wide_bands: bool) -> Finding | None:
    """Return a finding if the data cannot tell the feedback from a habit or from slow noise."""
    if has_wide_bands and misfit.confounded > LOOSE_TOLERANCE:
        text = (
            f"These data hardly separate the cost of {player} from a delay, feedforward or an "
            f"offset; the bands cover each explanation. Add or strengthen {_PROBE}, or give the "
            "habits that you know."
        )
        return Finding("habits_confounded", text, player)
    if misfit.endogenous_noise:
        text = (
            f"These data cannot separate the feedback of {player} from its own slow noise, which "
            f"is all that moves the system. Move the reference, or add {_PROBE}."
        )
        return Finding("weak_instruments", text, player, effect=Effect.DOUBT)
    return None
