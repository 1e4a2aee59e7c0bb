"""Combines the findings about the signals with those about the players.

A faulty signal makes any player look strange, so the players are blamed only if the signals are
sound.
"""

from collections.abc import Iterable, Sequence

from bayesgame_ros.findings import Effect, Finding

_COSTS_INVALID = Finding(
    "costs_meaningless",
    "Until that is mended, the costs mean nothing, and say nothing about the players.",
)


def combine_findings(
    signal_findings: Sequence[Finding], player_findings: Sequence[Finding]
) -> list[Finding]:
    """Return the findings about the signals, and then those that may be said of the players."""
    return [*signal_findings, *_about_players(signal_findings, player_findings)]


def warnings_by_player(
    players: Iterable[str], signal_findings: Sequence[Finding], player_findings: Sequence[Finding]
) -> dict[str, list[str]]:
    """Return the sentences that go with each player's posterior.

    They begin with the findings about the signals that put every posterior in doubt. Of the
    `player_findings`, one without a subject concerns everyone.
    """
    doubts = [finding.text for finding in signal_findings if finding.effect >= Effect.DOUBT]
    about_players = _about_players(signal_findings, player_findings)
    warnings = {}
    for player in players:
        own = [finding.text for finding in about_players if finding.subject in (player, "")]
        warnings[player] = [*doubts, *own]
    return warnings


def _about_players(
    signal_findings: Sequence[Finding], player_findings: Sequence[Finding]
) -> Sequence[Finding]:
    """Return the players' findings, or the one that replaces them while a signal is faulty."""
    if any(finding.effect >= Effect.FAULT for finding in signal_findings):
        return [_COSTS_INVALID]
    return player_findings
