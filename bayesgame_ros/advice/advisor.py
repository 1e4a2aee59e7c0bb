"""The advisor: a snapshot of the estimator goes in, and a gain for the robot comes out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.advice.back_off import back_off, scales_with_margin
from bayesgame_ros.advice.certificate import Certifier, Verdict
from bayesgame_ros.advice.doubts import doubts_about_players, doubts_about_signals
from bayesgame_ros.advice.options import AdviceOptions, check_game, check_options
from bayesgame_ros.advice.ramp import Ramp
from bayesgame_ros.advice.result import Advice, explain_doubt, explain_gain
from bayesgame_ros.advice.rule import Share, share_by_rule
from bayesgame_ros.advice.stability import Plant
from bayesgame_ros.findings import Finding
from bayesgame_ros.game.equilibrium.riccati import NoEquilibriumError
from bayesgame_ros.game.model import Cost, Game
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.numerics import NANOSECONDS, Array, read_only_copy
from bayesgame_ros.support.heap import keep_scratch_memory


class _Target(NamedTuple):
    """Where the ramp leads."""

    cost: Cost
    gain: Array
    scale: float = 1.0
    """The share of the cost's Nash gain that was allowed."""


class Advisor:
    """Gives advice on each snapshot in turn. It belongs to one thread."""

    def __init__(
        self, game: Game, options: AdviceOptions, prior: Callable[[], Snapshot], seed: int = 0
    ) -> None:
        """`prior` returns the snapshot of an estimator that has seen nothing."""
        check_game(game)
        check_options(game, options)
        keep_scratch_memory()  # Page faults would take a third of an arm's advice.
        self.game = game
        self.options = options
        self._prior = prior
        self._plant = Plant.of(game)
        self._random = np.random.default_rng(seed)
        self._partner = game.roles.index(game.role(options.partner))
        self._ramp = Ramp(options.ramp)
        self._stamp: int | None = None
        self._samples = 0
        self._last: _Target | None = None
        self._last_certified: _Target | None = None
        """Both hold a gain as it was advised, which may lie on the way to a target."""
        self._is_holding = False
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
        doubts, must_hold = self._find_doubts(snapshot, signal_findings, partner_acts)

        target = None
        verdict = None
        if not must_hold:
            try:
                share = share_by_rule(self.game, self.options, snapshot)
                target, verdict = self._choose_target(share, certifier, elapsed)
            except NoEquilibriumError as error:
                doubts.append(f"For the costs as they are learned, {error}.")
        if not target and not self._is_holding:
            self._ramp.stop()
        self._is_holding = not target
        target = target or self._held_target()

        gain = read_only_copy(self._ramp.advance(target.gain, elapsed))
        verdict = verdict or certifier.certify(gain)
        certified = verdict.is_certified and not doubts
        self._last = target._replace(gain=gain)
        if certified:
            self._last_certified = self._last

        if doubts:
            state, reason = explain_doubt(doubts[0], was_certified=bool(self._last_certified))
        else:
            state, reason = explain_gain(self.options, target.scale, verdict, partner_acts)
        stamp = snapshot.sample.stamp
        return Advice(
            gain, target.cost, verdict.risk, certified, state, reason, target.scale, stamp
        )

    def _follow_estimator(self, snapshot: Snapshot) -> float:
        """Return the seconds since the last snapshot. A jump back in time counts as none.

        If the estimator has been reset, a gain that was certified for the last partner is void.
        """
        samples = snapshot.posteriors[0].samples
        if samples < self._samples:
            self._last_certified = None
        self._samples = samples
        if not len(snapshot.sample.inputs):  # No sample has come, so it has no time.
            return 0.0
        last = self._stamp
        self._stamp = snapshot.sample.stamp
        return 0.0 if last is None else max(self._stamp - last, 0) / NANOSECONDS

    def _find_doubts(
        self, snapshot: Snapshot, signal_findings: Sequence[Finding], partner_acts: bool
    ) -> tuple[list[str], bool]:
        """Return the doubts about the estimate, and whether they forbid acting on it.

        The estimate of a partner who has let go is not needed, but a dead sensor looks the same.
        Until a gain has been certified, a doubtful estimate of sound signals is better than none.
        """
        of_signals = doubts_about_signals(signal_findings)
        of_players = []
        if partner_acts:
            of_players = doubts_about_players(snapshot.findings, self.options.robot)
        must_hold = bool(of_signals or (of_players and self._last_certified))
        return of_signals + of_players, must_hold

    def _held_target(self) -> _Target:
        """Return the last certified gain, or else the last of any kind, or else the prior's."""
        held = self._last_certified or self._last
        return held or _Target(*share_by_rule(self.game, self.options, self._prior()))

    def _choose_target(
        self, share: Share, certifier: Certifier, elapsed: float
    ) -> tuple[_Target, Verdict | None]:
        """Return the strongest safe target, and the verdict on the ramp's next gain if it is known.

        While all goes well, it is enough to certify that next gain. Once that has failed, the
        target itself must pass, or else the ramp would creep up to the limit again and again.
        """
        scales = scales_with_margin(share.gain, certifier)
        strongest = _Target(share.cost, scales[0] * share.gain, scales[0])
        if not self._is_backed_off:
            verdict = certifier.certify(self._ramp.preview(strongest.gain, elapsed))
            if verdict.is_certified:
                return strongest, verdict
        scale, is_certified = back_off(share.gain, scales, certifier)
        self._is_backed_off = scale != strongest.scale or not is_certified
        return _Target(share.cost, scale * share.gain, scale), None
