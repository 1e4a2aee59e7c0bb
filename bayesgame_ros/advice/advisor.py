"""The advisor: a snapshot of the estimator goes in, and a gain for the robot comes out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bayesgame_ros.advice.back_off import back_off, scales_with_margin
from bayesgame_ros.advice.certificate import Certifier, Verdict
from bayesgame_ros.advice.doubts import find_doubts
from bayesgame_ros.advice.holding import CertifiedAdvice
from bayesgame_ros.advice.options import AdviceOptions, check_game, check_options
from bayesgame_ros.advice.ramp import Ramp
from bayesgame_ros.advice.result import Advice, explain, find_state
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
        check_options(options)
        keep_scratch_memory()  # Page faults would take a third of an arm's advice.
        self.game = game
        self.options = options
        self._prior = prior
        self._plant = Plant.of(game)
        self._seed = seed
        self._partner = game.roles.index(game.role(options.partner))
        self._ramp = Ramp(options.ramp)
        self._stamp: int | None = None
        self._samples = 0
        self._last: Advice | None = None
        self._certified = CertifiedAdvice()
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
        partner_acts = not snapshot.activity or snapshot.activity[self._partner].active
        doubts = find_doubts(signal_findings, snapshot.findings, self.options.robot)
        certifier = Certifier(self.game, self._plant, self.options, snapshot, self._seed)

        # Hold a certified gain while in doubt. Otherwise follow the rule, as far as that is safe.
        held = self._certified.to_hold(doubts, partner_acts)
        target = None
        verdict = None
        if not held and not doubts.signals:
            try:
                share = share_by_rule(self.game, self.options, snapshot)
                target, verdict = self._choose_target(share, certifier, elapsed)
            except NoEquilibriumError as error:
                doubts.loop.append(f"For the costs as they are learned, {error}.")
        if not target and not self._is_holding:
            self._ramp.stop()
        self._is_holding = not target
        target = target or self._resting_target(held)

        gain = read_only_copy(self._ramp.advance(target.gain, elapsed))
        verdict = verdict or certifier.certify(gain)
        state = find_state(verdict, doubts, bool(held), target.scale, partner_acts)
        self._last = Advice(
            gain=gain,
            cost=target.cost,
            risk=verdict.risk,
            certified=verdict.is_certified and not doubts.first,
            state=state,
            reason=explain(state, self.options, verdict, doubts, target.scale),
            scale=target.scale,
            stamp=snapshot.sample.stamp,
        )
        self._certified.note(self._last, doubts, partner_acts)
        return self._last

    def take_up(self, advice: Advice) -> None:
        """Go on from another advisor's last advice, so that the gain does not jump."""
        self._last = advice
        self._stamp = advice.stamp
        self._ramp = Ramp(self.options.ramp)
        self._ramp.advance(advice.gain, elapsed=0.0)

    def _follow_estimator(self, snapshot: Snapshot) -> float:
        """Return the seconds since the last snapshot. A jump back in time counts as none.

        If the estimator has been reset, a gain that was certified for the last partner is void.
        """
        samples = snapshot.posteriors[0].samples
        if samples < self._samples:
            self._certified.forget()
        self._samples = samples
        if not len(snapshot.sample.inputs):  # No sample has come, so it has no time.
            return 0.0
        last = self._stamp
        self._stamp = snapshot.sample.stamp
        return 0.0 if last is None else max(self._stamp - last, 0) / NANOSECONDS

    def _resting_target(self, held: Advice | None) -> _Target:
        """Return the held gain, or else the last one, or else that of the prior."""
        advice = held or self._last
        if advice:
            return _Target(advice.cost, advice.gain, advice.scale)
        return _Target(*share_by_rule(self.game, self.options, self._prior()))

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
