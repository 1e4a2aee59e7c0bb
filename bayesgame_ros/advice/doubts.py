"""Says which findings forbid acting on the partner's estimate."""

from collections.abc import Sequence

from bayesgame_ros.advice.options import AdviceOptions
from bayesgame_ros.findings import Effect, Finding

# These say that a band is wide, and not that it is wrong. The certificate allows for its width.
_ONLY_WIDE = frozenset(
    {"habits_confounded", "player_inactive", "weights_hardly_narrowed", "weights_unidentified"}
)
# The advice itself causes these in the robot.
_CHANGING = frozenset({"behaviour_changed", "behaviour_mixed"})


def find_doubts(
    options: AdviceOptions,
    signal_findings: Sequence[Finding],
    player_findings: Sequence[Finding],
    partner_acts: bool,
) -> list[str]:
    """Return the texts of the findings that put the partner's estimate in doubt, in their order.

    A cost is inferred against the other players' policies, so findings about them count too. The
    estimate of a partner who has let go is not needed, but a dead sensor would look the same.
    """
    doubts = [finding.text for finding in signal_findings if finding.effect >= Effect.DOUBT]
    if not partner_acts:
        return doubts
    for finding in player_findings:
        is_advised_change = finding.subject == options.robot and finding.code in _CHANGING
        is_echo = finding.code == "partner_in_doubt"  # Its cause is among the findings too.
        if finding.code not in _ONLY_WIDE and not is_advised_change and not is_echo:
            doubts.append(finding.text)
    return doubts
