"""The advisor: a snapshot of the estimator goes in, and a gain for the robot comes out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.advice.certificate import Certifier, Verdict
from bayesgame_ros.advice.doubts import doubts_about_players, doubts_about_signals
from bayesgame_ros.advice.options import AdviceOptions, check_game, check_options
from bayesgame_ros.advice.ramp import Ramp
from bayesgame_ros.advice.result import Advice, explain_doubt, explain_gain
from bayesgame_ros.advice.rule import Share, share_by_rule
from bayesgame_ros.advice.stability import Plant
from bayesgame_ros.findings import Finding
from bayesgame_ros.game.equilibrium.riccati import NoEquilibriumError
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.numerics import NANOSECONDS, Array, read_only_copy

_BACK_OFF = 0.8  # Each step back scales the gain by this. The gain margin is one such step.
_MOST_STEPS = 16  # They end at 3% of the rule's gain.


class _Target(NamedTuple):
    """Where the ramp leads."""

    share: Share
    scale: float

    @property
    def gain(self) -> Array:
        return self.scale * self.share.gain


class Advisor:
    """Gives advice on each snapshot in turn. It belongs to one thread."""

    def __init__(
        self, game: Game, options: AdviceOptions, prior: Callable[[], Snapshot], seed: int = 0
    ) -> None:
        """`prior` returns the snapshot of an estimator that has seen nothing."""
        check_game(game)
        check_options(game, options)
        self.game = game
        self.options = options
        self._prior = prior
        self._plant = Plant.of(game)
        self._random = np.random.default_rng(seed)
        self._partner = game.roles.index(game.role(options.partner))
        self._ramp = Ramp(options.ramp)
        self._stamp: int | None = None
        self._samples = 0
        self._target: _Target | None = None
        self._certified_target: _Target | None = None
        self._is_backed_off = False

    def advise(
        self, snapshot: Snapshot | None = None, signal_findings: Sequence[Finding] = ()
    ) -> Advice:
        """Return the advice as of this snapshot. Without one, it rests on the prior.

        `signal_findings` are those that the estimator cannot have, such as the node's.
        """
        snapshot = snapshot or self._prior()
        elapsed = self._follow_estimator(snapshot)
        certifier = Certifier(self.game, self._plant, self.options, snapshot, self._random)
        partner_acts = not snapshot.activity or snapshot.activity[self._partner].active
        faults = doubts_about_signals(signal_findings)  # A dead sensor looks like letting go.
        doubts = list(faults)
        if partner_acts:
            doubts += doubts_about_players(snapshot.findings, self.options.robot)

        # Until a gain has been certified, a doubtful estimate is still better than none.
        holds = bool(faults or (doubts and self._certified_target))
        verdict = None
        if not holds:
            try:
                share = share_by_rule(self.game, self.options, snapshot)
                self._target, verdict = self._choose_target(share, certifier, elapsed)
            except NoEquilibriumError as error:
                doubts.append(f"For the costs as they are learned, {error}.")
                holds = True
        target = self._held_target() if holds or not self._target else self._target

        gain = self._ramp.advance(target.gain, elapsed)
        risk = (verdict or certifier.certify(gain)).risk
        certified = risk <= self.options.risk and not doubts
        if certified:
            self._certified_target = target
        if doubts:
            state, reason = explain_doubt(doubts[0], was_certified=bool(self._certified_target))
        else:
            state, reason = explain_gain(self.options, target.scale, risk, partner_acts)
        return Advice(
            gain=read_only_copy(gain),
            cost=target.share.cost,
            risk=risk,
            certified=certified,
            state=state,
            reason=reason,
            scale=target.scale,
            stamp=snapshot.sample.stamp,
        )

    def _follow_estimator(self, snapshot: Snapshot) -> float:
        """Return the seconds since the last snapshot. A jump back in time counts as none.

        If the estimator has been reset, a gain that was certified for the last partner is void.
        """
        samples = snapshot.posteriors[0].samples
        if samples < self._samples:
            self._certified_target = None
        self._samples = samples
        if not len(snapshot.sample.inputs):  # No sample has come, so it has no time.
            return 0.0
        last = self._stamp
        self._stamp = snapshot.sample.stamp
        return 0.0 if last is None else max(self._stamp - last, 0) / NANOSECONDS

    def _held_target(self) -> _Target:
        """Return the last certified target, or else the last of any kind, or else the prior's."""
        if not self._target:
            self._target = _Target(share_by_rule(self.game, self.options, self._prior()), scale=1.0)
        return self._certified_target or self._target

    def _choose_target(
        self, share: Share, certifier: Certifier, elapsed: float
    ) -> tuple[_Target, Verdict | None]:
        """Return the strongest safe target, and the verdict on the ramp's next gain if it is known.

        While all goes well, it is enough to certify that next gain. Once that has failed, the
        target itself must pass, or else the ramp would creep up to the limit again and again.
        """
        targets = [_Target(share, _BACK_OFF**step) for step in range(_MOST_STEPS)]
        targets = targets[_first_with_margin(targets, certifier) :]
        if not self._is_backed_off:
            verdict = certifier.certify(self._ramp.preview(targets[0].gain, elapsed))
            if verdict.risk <= self.options.risk:
                return targets[0], verdict
        target, is_certified = _back_off(targets, certifier, self.options.risk)
        self._is_backed_off = target is not targets[0] or not is_certified
        return target, None


def _first_with_margin(targets: Sequence[_Target], certifier: Certifier) -> int:
    """Return the first target that, with a typical partner, would be stable one step stronger.

    A loop at the edge of stability rings. If no target has that margin, the search is left whole.
    """
    for index, target in enumerate(targets):
        if not certifier.find_failures(target.gain / _BACK_OFF, certifier.typical).any():
            return index
    return 0


def _back_off(
    targets: Sequence[_Target], certifier: Certifier, risk: float
) -> tuple[_Target, bool]:
    """Return the first target that is certified and True, or else the least risky and False.

    A weaker robot is not always safer: it also damps a slow partner less. So a step is tried only
    if it saves a draw that has failed, and the search ends where it makes matters worse.
    """
    best = targets[0]
    verdict = certifier.certify(best.gain)
    for target in targets[1:]:
        if verdict.risk <= risk:
            break
        if certifier.find_failures(target.gain, verdict.witnesses).all():
            continue
        weaker = certifier.certify(target.gain)
        if weaker.failed_share >= verdict.failed_share:
            break
        best = target
        verdict = weaker
    return best, verdict.risk <= risk
