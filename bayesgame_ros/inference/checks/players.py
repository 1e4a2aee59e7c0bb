"""Gathers the findings that say when a player's posterior should not be trusted."""

from collections.abc import Sequence

from bayesgame_ros.findings import Finding
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.activity import Activity
from bayesgame_ros.inference.checks.behaviour import check_behaviour
from bayesgame_ros.inference.checks.cost_sign import check_cost_sign
from bayesgame_ros.inference.checks.identifiability import check_identifiability
from bayesgame_ros.inference.checks.plant_inverse import check_plant_inverse
from bayesgame_ros.inference.method import Misfit
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.inference.priors import Prior


def check_players(
    game: Game,
    posteriors: Sequence[Posterior],
    priors: Sequence[Prior],
    misfits: Sequence[Misfit],
    activity: Sequence[Activity],
) -> list[Finding]:
    """Return the findings about all players, and then those whose subject is each player.

    Each cost is inferred against the others' policies, so a doubt about one player reaches all.
    """
    doubts = {}
    for role, posterior, misfit in zip(game.roles, posteriors, misfits):
        doubts[role.name] = check_behaviour(role, posterior, misfit)
        doubts[role.name] += check_cost_sign(game, role, posterior)
    findings = check_plant_inverse(game, posteriors) if any(doubts.values()) else []
    for role, posterior, prior, own in zip(game.roles, posteriors, priors, activity):
        if not own.active and own.since is None:
            findings.append(_never_acted(role.name))
            continue
        findings += doubts[role.name]
        doubted_partners = [name for name in doubts if doubts[name] and name != role.name]
        if doubted_partners:
            findings.append(_partner_in_doubt(role.name, doubted_partners))
        findings += check_identifiability(role, posterior, prior)
    return findings


def _never_acted(player: str) -> Finding:
    text = (
        f"{player} has not acted so far: the input is constant but for noise, while the error "
        "moves. So that cost is still the prior, and the others' bands allow for any policy of "
        f"{player}. If they do act, check the signal, or list them under estimator.always_active."
    )
    return Finding("player_inactive", text, player)


def _partner_in_doubt(player: str, partners: Sequence[str]) -> Finding:
    text = (
        f"The cost of {player} is inferred against the policy of {', '.join(partners)}, "
        "which is in doubt, so it may be off by more than its bands. Mend that first."
    )
    return Finding("partner_in_doubt", text, player)
