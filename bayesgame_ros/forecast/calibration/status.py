"""Says how far the envelope can be believed, from how often it held and how wide it is."""

import statistics
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesgame_ros.findings import Finding
from bayesgame_ros.forecast.calibration.motion import Motion
from bayesgame_ros.forecast.certificates import rollouts_needed
from bayesgame_ros.forecast.options import ForecastOptions
from bayesgame_ros.forecast.result import Curves, Forecast

OFF = "off"
"""The envelope is the paper's, which is not calibrated, or there is no forecast yet."""
LEARNING = "learning"
"""Too few forecasts are scored to tell."""
HOLDING = "holding"
"""The recent forecasts show no significant shortfall from 1 - ε."""
SHORT = "short"
"""Their coverage falls significantly short of 1 - ε."""
WIDE = "wide"
"""Their envelopes are far wider than the motion, and so say nothing."""

_WIDE_RATIO = 3.0  # This is twice the widest that calibration makes an envelope by itself.
_WIDTHS_KEPT = 25  # The width is judged over 5 s, since a single step may rightly widen it.
_WIDE_SHARE_OF_LOG = 0.1  # A whole log is reported if more of its forecasts were wide.
_CAUSES_OF_WIDTH = (
    "The posterior allows far more than the system does. Move it more, narrow the prior, or check "
    "the dynamics and the times of the samples."
)


class CalibrationStatus(NamedTuple):
    """How far the envelope can be believed."""

    state: str = OFF
    text: str = ""
    """A sentence for people. It is empty while the envelope holds."""
    scored: int = 0
    needed: int = 0
    """So many forecasts must be scored before the state can be `holding`."""
    recent_coverage: float = 0.0
    """The share of the last `needed` forecasts that stayed inside their envelope."""
    widening: float = 1.0
    """The envelope's width over that of the rollouts' own, as a geometric mean over the signals."""
    reference: str = "hold"
    """Where the reference's future came from: hold, predict or preview."""

    def findings(self) -> list[Finding]:
        """Return what the health should say about the envelope."""
        if self.state == SHORT:
            return [Finding(code="envelope_too_narrow", text=self.text)]
        if self.state == WIDE:
            return [Finding(code="envelope_too_wide", text=self.text)]
        return []


SCENARIO_STATUS = CalibrationStatus(
    state=OFF,
    text=(
        "The scenario envelope speaks of the posterior alone; it is not calibrated against reality."
    ),
)


def assess_calibration(
    held: Iterable[bool], scored: int, options: ForecastOptions
) -> CalibrationStatus:
    """Return the status after `scored` forecasts. `held` has the last ones' outcomes, in order.

    As many forecasts are needed as could certify ε if they were independent. Coverage is short if
    more of the last so many missed than a one-sided binomial test at the level β allows.
    """
    epsilon = options.epsilon
    needed = rollouts_needed(epsilon, 1, options.beta)
    recent = list(held)[-needed:]
    missed = recent.count(False)
    if missed and special.bdtrc(missed - 1, len(recent), epsilon) < options.beta:
        state = SHORT
        text = (
            f"Coverage falls short: {missed} of the last {len(recent)} forecasts left "
            f"their envelope, where ε = {epsilon:g} was asked for. It is being widened."
        )
    elif scored < needed:
        state = LEARNING
        text = (
            f"The envelope is not calibrated yet: {scored} of {needed} forecasts are "
            "scored, so the real path may leave it more often than ε says."
        )
    else:
        state = HOLDING
        text = ""
    coverage = 1 - missed / len(recent) if recent else 0.0
    return CalibrationStatus(
        state=state, text=text, scored=scored, needed=needed, recent_coverage=coverage
    )


class WidthCheck:
    """Compares the recent envelopes of the tracking errors with how far those errors move."""

    def __init__(self) -> None:
        self._ratios: deque[float] = deque(maxlen=_WIDTHS_KEPT)

    def add(self, forecast: Forecast, motion: Motion | None) -> None:
        """Note the mean half-width over the motion, as the median over the errors that move."""
        if motion is None:
            return
        states = len(forecast.reference)
        errors = Curves(*forecast.errors)
        half_width = (errors.envelope_upper - errors.envelope_lower).mean(axis=0) / 2
        present = np.abs(errors.mean[0] - motion.centre[-states:])
        moves = motion.reach[-states:] > 0
        reach = np.maximum(motion.reach[-states:], present)
        if moves.any():
            self._ratios.append(statistics.median(half_width[moves] / reach[moves]))

    def amend(self, status: CalibrationStatus) -> CalibrationStatus:
        """Return the status, with the state `wide` if most of the recent envelopes were."""
        wide = sum(ratio > _WIDE_RATIO for ratio in self._ratios)
        if status.state == SHORT or 2 * wide <= _WIDTHS_KEPT:
            return status
        text = (
            f"The envelope says little: it is {statistics.median(self._ratios):.0f} times as wide "
            f"as the motion of the tracking errors. {_CAUSES_OF_WIDTH}"
        )
        return status._replace(state=WIDE, text=text)


class LogAssessment:
    """Gathers the statuses of a whole log, whose envelopes may have narrowed only late."""

    def __init__(self) -> None:
        self._last = CalibrationStatus()
        self._forecasts = 0
        self._wide = 0

    def add(self, status: CalibrationStatus) -> None:
        """Note the status of the next forecast."""
        self._last = status
        self._forecasts += 1
        self._wide += status.state == WIDE

    def findings(self) -> list[Finding]:
        """Return those of the last status, and one for envelopes that were wide for long before."""
        findings = self._last.findings()
        if self._last.state != WIDE and self._wide > _WIDE_SHARE_OF_LOG * self._forecasts:
            text = (
                f"In {self._wide / self._forecasts:.0%} of the forecasts, the envelope was over "
                f"{_WIDE_RATIO:g} times as wide as the motion of the tracking errors. "
                f"{_CAUSES_OF_WIDTH}"
            )
            findings.append(Finding(code="envelope_too_wide", text=text))
        return findings
