"""Says which findings forbid acting on the partner's estimate."""

from collections.abc import Iterable

from bayesgame_ros.findings import Effect, Finding

# A robot that follows advice changes its gain, and a gain that is ramped or backed off is optimal
# for no cost. Neither matters to the partner's cost, which needs only the robot's policy.
_CAUSED_BY_ADVICE = frozenset(
    {"behaviour_changed", "behaviour_mixed", "cost_invalid", "policy_suboptimal"}
)


def doubts_about_signals(findings: Iterable[Finding]) -> list[str]:
    """Return the texts of the findings that put every estimate in doubt."""
    return [finding.text for finding in findings if finding.effect >= Effect.DOUBT]


def doubts_about_players(findings: Iterable[Finding], robot: str) -> list[str]:
    """Return the texts of the findings that put the partner's estimate in doubt.

    A cost is inferred against the other players' policies, so findings about those count too.
    """
    return [
        finding.text
        for finding in findings
        if finding.effect >= Effect.DOUBT
        and not (finding.subject == robot and finding.code in _CAUSED_BY_ADVICE)
    ]
