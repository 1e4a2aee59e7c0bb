"""Finds the repairs that explain the motion together, by stepwise regression.

Each step adds the repair that lowers the loss most, and then drops any that no longer earns its
place, as one that only mimicked the true fault. Last, each repair is swapped for every other. That
finds a better one, or else the *rivals* that fit as well.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.health.plant import floor, lags
from bayesgame_ros.health.plant.catalogue import Bundle, all_bundles
from bayesgame_ros.health.plant.fitting import (
    Explanation,
    Fitted,
    derivatives,
    evaluate,
    fit,
    linear_step,
    moved,
)
from bayesgame_ros.health.plant.repair import Evidence, Repair, Stage

_MOST_STEPS = 5
_MOST_FRUITLESS_STEPS = 2  # Without a gross misfit, the search ends if so many mend nothing.
_SMALLEST_GAIN = 0.1  # Of the loss: a tenth of one state's share. No model here is more exact.
_RIVAL_SHARE = 0.45  # Of the critical value. A rival is then dismissed at the level of 1%.
_NOISE_REMOVED = 0.7  # A low-pass in the plant can lower the loss by this much through the noise.
_GROSS_SHARE = 0.1  # From this misfit on, a fit may be far from its usual start.

# The repairs that promise most in the linearised problem are fitted in full.
_FEWEST_FITS = 3
_MOST_FITS = 10
_PROMISING = 0.5  # Of the largest gain that a real fault has promised.


class Option(NamedTuple):
    """One repair, and the explanation that it completes."""

    part: Fitted
    explanation: Explanation


class Search:
    """The stepwise regression on one piece of evidence."""

    def __init__(self, evidence: Evidence, pause: Callable[[], None]) -> None:
        """`pause` is called between the repairs, so that other threads can run."""
        self._residual = evidence.residual
        self._pause = pause
        triples = self._residual.triples
        self._bundles = list(all_bundles(evidence))
        self._order = {bundle[0]: rank for rank, bundle in reversed(list(enumerate(self._bundles)))}
        self._extensions: dict[frozenset[Repair], list[Explanation]] = {}
        self._rival_margin = max(_SMALLEST_GAIN, _RIVAL_SHARE * floor.CRITICAL_VALUE / triples)
        """Losses that differ by less than this are not told apart."""
        self._margin = max(_SMALLEST_GAIN, floor.CRITICAL_VALUE / triples)
        """A repair must lower the loss by this much to earn its place."""

    def best_explanation(self) -> Explanation:
        """Return the last explanation that has mended some equation. It may hold no repair."""
        residual = self._residual
        mending = best = evaluate(residual, ())
        fruitless_steps = 0
        for _ in range(_MOST_STEPS):
            is_gross = best.shares.max() > _GROSS_SHARE
            better = self._improve(best, self._extend(best.parts))
            if better is best and len(best.parts) > 1:
                better = self._improve(best, self._all_swaps(best))
            if better is best:
                break
            best = self._prune(better)
            if floor.is_mended(residual, mending.shares, best.hypothesis).any():
                mending = best
                fruitless_steps = 0
            elif not is_gross:
                fruitless_steps += 1
            is_complete = floor.is_exhausted(residual, best.hypothesis).all()
            if is_complete or fruitless_steps == _MOST_FRUITLESS_STEPS:
                break
        keeps_fewer_repairs = len(best.parts) <= len(mending.parts)
        return best if keeps_fewer_repairs else mending

    def alternatives(self, best: Explanation, part: Fitted) -> list[Option]:
        """Return this part of `best`, and each single repair that fits as well in its place.

        Those that fit best come first, and of these the simpler.
        """
        others = best.repairs - {part.repair}
        options = {_identity(part.repair): Option(part, best)}
        for swapped in self._extend(best.without(part.repair)):
            new_parts = [each for each in swapped.parts if each.repair not in others]
            is_single = len(new_parts) == 1 and new_parts[0].is_notable
            if is_single and swapped.loss < best.loss + self._rival_margin:
                options.setdefault(_identity(new_parts[0].repair), Option(new_parts[0], swapped))
        least = min(option.explanation.loss for option in options.values())

        def rank(option: Option) -> tuple[bool, int]:
            fits_worse = option.explanation.loss > least + self._rival_margin / 4
            return fits_worse, self._order[option.part.repair]

        ranked = {_identity(each.part.repair): each for each in sorted(options.values(), key=rank)}
        for option in list(ranked.values()):
            for look_alike in self._look_alikes(option):
                ranked.setdefault(_identity(look_alike.part.repair), look_alike)
        return list(ranked.values())

    def _look_alikes(self, option: Option) -> Iterator[Option]:
        """Yield the other causes of a lag that fit about as well, or that also leave only noise.

        Their losses alone would not do, since a low-pass in the plant also removes sensor noise.
        """
        part, explanation = option
        is_at_floor = floor.is_at_floor(self._residual, explanation.hypothesis)
        for repair in lags.look_alikes(*part):
            swapped = self.refit(
                [*explanation.without(part.repair), Fitted(repair, np.abs(part.parameters))]
            )
            is_as_good = swapped.loss < explanation.loss + self._rival_margin
            if is_at_floor.all():
                is_as_good |= bool(floor.is_at_floor(self._residual, swapped.hypothesis).all())
            else:
                is_as_good |= swapped.loss < explanation.loss + _NOISE_REMOVED
            if is_as_good and swapped.parts[-1].is_notable:
                yield Option(swapped.parts[-1], swapped)

    def _penalised(self, explanation: Explanation) -> float:
        """Return the loss, plus a margin for each repair and a little for each parameter."""
        parameters = sum(len(part.parameters) for part in explanation.parts)
        by_chance = parameters * floor.CRITICAL_VALUE / self._residual.triples / 10
        return explanation.loss + self._margin * len(explanation.parts) + by_chance

    def _improve(self, best: Explanation, others: Sequence[Explanation]) -> Explanation:
        """Return the best of all these that hold a fault. Slight misfits are fitted only beside."""
        faulty = [
            each
            for each in others
            if each.repairs != best.repairs and any(part.is_notable for part in each.parts)
        ]
        return min([best, *faulty], key=self._penalised)

    def _all_swaps(self, best: Explanation) -> list[Explanation]:
        return [each for part in best.parts for each in self._extend(best.without(part.repair))]

    def _prune(self, best: Explanation) -> Explanation:
        """Drop the repairs without which the others fit about as well."""
        while len(best.parts) > 1:
            fewer = [self.refit(best.without(part.repair)) for part in best.parts]
            better = self._improve(best, fewer)
            if better is best:
                break
            best = better
        return best

    def refit(self, parts: Sequence[Fitted]) -> Explanation:
        """Return these repairs with their best parameters."""
        self._pause()
        return fit(self._residual, evaluate(self._residual, parts))

    def _extend(self, parts: Sequence[Fitted]) -> list[Explanation]:
        """Return these repairs with each promising bundle added, and all parameters refitted."""
        key = frozenset(part.repair for part in parts)
        if key not in self._extensions:
            self._extensions[key] = self._fit_promising(evaluate(self._residual, parts))
        return self._extensions[key]

    def _fit_promising(self, base: Explanation) -> list[Explanation]:
        base_columns = derivatives(self._residual, base)
        _, base_loss = linear_step(base, base_columns)
        screened = []
        for bundle in self._bundles:
            if not any(_conflict(new, old) for new in bundle for old in base.repairs):
                self._pause()
                start = self._best_start(base, bundle)
                own_columns = derivatives(self._residual, start, first_part=len(base.parts))
                step, promised = linear_step(start, base_columns + own_columns)
                if all(part.is_possible for part in moved(start, step)[len(base.parts) :]):
                    screened.append((base_loss - promised, start))
        screened.sort(key=lambda pair: -pair[0])

        fitted: list[Explanation] = []
        best_promise = 0.0
        for promised_gain, start in screened[:_MOST_FITS]:
            is_outdone = len(fitted) >= _FEWEST_FITS and promised_gain < _PROMISING * best_promise
            if is_outdone or promised_gain < self._margin / 2:
                break
            candidate = self.refit(start.parts)
            if not all(part.is_possible for part in candidate.parts):
                continue
            fitted.append(candidate)
            if any(part.is_notable for part in candidate.parts[len(base.parts) :]):
                best_promise = max(best_promise, promised_gain)
        return fitted

    def _best_start(self, base: Explanation, bundle: Bundle) -> Explanation:
        """Return `base` with the bundle added, at the start that fits best."""
        starts = list(zip(*(repair.starts for repair in bundle)))
        if base.shares.max() < _GROSS_SHARE:
            starts = starts[: bundle[0].usual_starts]
        points: list[Explanation] = []
        for start in starts:
            added = [Fitted(repair, np.array(values)) for repair, values in zip(bundle, start)]
            if not points and all(repair.starts_idle for repair in bundle):
                points.append(base._replace(parts=(*base.parts, *added)))
            else:
                points.append(evaluate(self._residual, [*base.parts, *added]))
        return min(points, key=lambda point: point.loss)


def _identity(repair: Repair) -> object:
    """Return what is equal for two repairs that say the same."""
    if repair.stage in (Stage.TIMING, Stage.PLANT) and len(repair.starts[0]) == 1:
        return type(repair), frozenset(repair.slots)
    return repair


def _conflict(one: Repair, other: Repair) -> bool:
    return one.excludes(other) or other.excludes(one)
