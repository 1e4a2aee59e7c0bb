"""Remembers the advice that is held while the estimate is in doubt."""

from bayesgame_ros.advice.doubts import Doubts
from bayesgame_ros.advice.result import Advice


class CertifiedAdvice:
    """The last certified advice, for as long as nothing has refuted it."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Void all, as for a new partner."""
        self._newest: Advice | None = None
        self._with_partner: Advice | None = None

    def note(self, advice: Advice, doubts: Doubts, partner_acts: bool) -> None:
        """Take the newest advice. If a sound posterior certifies nothing, the earlier is void."""
        if advice.certified:
            self._newest = advice
            if partner_acts:
                self._with_partner = advice
        elif not doubts.first:
            self.forget()

    def to_hold(self, doubts: Doubts, partner_acts: bool) -> Advice | None:
        """Return the advice that these doubts call for, if they call for one and there is one.

        The estimate of a partner who has let go is not needed. One who takes hold again gets the
        gain that they had before, and not that with which the robot took over.
        """
        if doubts.signals:
            return self._newest
        return self._with_partner if doubts.players and partner_acts else None
