"""Says how far the envelope can be believed, from how often the recent forecasts held."""

from collections.abc import Iterable
from typing import NamedTuple

from scipy import special

from bayesgame_ros.findings import Finding
from bayesgame_ros.forecast.certificates import rollouts_needed
from bayesgame_ros.forecast.options import ForecastOptions

OFF = "off"
"""The envelope is the paper's, which is not calibrated, or there is no forecast yet."""
LEARNING = "learning"
"""Too few forecasts are scored to tell."""
HOLDING = "holding"
"""The recent forecasts show no significant shortfall from 1 - ε."""
SHORT = "short"
"""Their coverage falls significantly short of 1 - ε."""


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
        if self.state != SHORT:
            return []
        return [Finding(code="envelope_too_narrow", text=self.text)]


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
