"""Makes an envelope answer to reality, by adaptive conformal prediction. See docs/forecasts.md."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesgame_ros.findings import Finding
from bayesgame_ros.forecast import certificates
from bayesgame_ros.forecast.calibration.misses import Lesson, Record, learn
from bayesgame_ros.forecast.forecaster import Forecast, ForecastOptions
from bayesgame_ros.numerics import Array

OFF, LEARNING, HOLDING, SHORT = "off", "learning", "holding", "short"

_BAND = float(special.ndtri(0.975))
_GAIN = 0.05  # γ: a miss widens the envelope by 5%.
_LEAST_DEBT = -1.0  # While the certified envelope alone holds, the debt would fall without end.
_MISSES_REMEMBERED = 5  # Past forecasts fade over as many as should bring so many misses.
_MOST_VALUES, _FEWEST_RECORDS = 500_000, 20  # Bound the work and the checkpoint of large games.


class Standing(NamedTuple):
    """How far the envelope can be believed."""

    state: str = OFF
    text: str = ""
    """A sentence for people; empty while it holds."""
    scored: int = 0
    needed: int = 0
    recent_coverage: float = 0.0
    """Of the last `needed` forecasts."""
    widening: float = 1.0
    """The envelope's width over that of the rollouts, as a geometric mean."""
    reference: str = "hold"
    """Where the reference's future came from."""

    def findings(self) -> list[Finding]:
        """Return what the health should say about the envelope."""
        if self.state != SHORT:
            return []
        return [Finding(code="envelope_too_narrow", text=self.text)]


class Calibrated(NamedTuple):
    forecast: Forecast
    move: Callable[[int, Array], Array] | None
    """Turns a signal's rollouts into paths that spread like the envelope."""


class Calibration:
    """For forecasts of one shape. `calibrate` each, then `remember` its path and `count` it."""

    def __init__(self, states: int) -> None:
        self._states, self._debt, self._scored, self._widening = states, 0.0, 0, 1.0
        self._records: list[Record] = []
        self._made, self._scratch = 0, np.empty((4, 0))
        self._held: deque[bool] = deque(maxlen=10_000)
        self._epsilon = ForecastOptions.epsilon

    @property
    def _memory(self) -> float:
        return _MISSES_REMEMBERED / self._epsilon

    def count(self, held: bool) -> None:
        """The adaptive step, taken once there are enough scores for their quantile to exist."""
        self._held.append(held)
        self._scored += 1
        if self._scored * self._epsilon >= 1:
            self._debt = max(self._debt + _GAIN * ((not held) - self._epsilon), _LEAST_DEBT)

    def describe(self, drawn: Forecast, opinion: Array | None) -> Record:
        """`opinion` holds the errors and inputs of a second one. The record has no path yet."""
        (mean, lower, upper, *_), n = drawn.curves, self._states
        gap = np.zeros(mean.shape)
        if opinion is not None:  # The present is known, so it needs no opinion.
            gap[1:, n:] = (np.roll(opinion, -n, axis=1) - mean[:, n:])[1:]
            gap[:, :n] = gap[:, -n:]
        return Record(mean, ((upper - lower) / (2 * _BAND)) ** 2, gap, np.full(mean.shape, np.nan))

    def remember(self, record: Record) -> None:
        """Its path may still be filled in.

        The first third of all forecasts is forgotten, since it was made with far less knowledge.
        """
        wanted = round(1.5 * self._memory)
        room = max(min(wanted, _MOST_VALUES // record.mean.size), _FEWEST_RECORDS)
        self._made += 1
        self._records = [*self._records, record][-min(room, self._made - self._made // 3) :]

    def calibrate(
        self, drawn: Forecast, record: Record, options: ForecastOptions, under_way: int, pull: bool
    ) -> Calibrated:
        """The last `under_way` records are of forecasts that may yet fail."""
        self._epsilon, self._widening = options.epsilon, 1.0
        if not self._records:
            return Calibrated(drawn, None)
        count, shape = len(self._records), record.mean.shape
        if len(self._scratch[0]) <= count:
            self._scratch = np.empty((4, 2 * count, *shape))
        parts = self._scratch[:, : count + 1]
        for part, rows in zip(parts, zip(*self._records, record)):
            np.concatenate(rows, out=part.reshape(-1, shape[1]))
        scores, weights = parts[3, :count], np.exp(-np.arange(count, -1, -1) / self._memory)
        seen = np.isfinite(scores[:, :, 0]).mean(axis=1)
        cells = Record(*(part.reshape(count + 1, -1) for part in parts))
        lesson = learn(cells, weights, shape[1], self._states, pull)
        largest = np.maximum(scores.max(axis=(1, 2)), -scores.min(axis=(1, 2)))
        scale = _quantile(largest, weights[1:] * seen, options.epsilon) * math.exp(self._debt)
        # A forecast under way has not been counted yet, but it shows what is needed now.
        scale = largest[max(count - under_way, 0) :].max(initial=scale)
        whole = np.flatnonzero(seen == seen.max())

        def misses(j: int) -> Array:
            unit = float(np.quantile(largest[whole], 1 - options.epsilon)) or 1.0
            return np.asarray(scores[whole, :, j] / unit)

        return self._widen(drawn, Lesson(*(p.reshape(shape) for p in lesson)), scale, misses)

    def standing(self, options: ForecastOptions) -> Standing:
        """As many are needed as could certify ε if they were independent.

        Coverage is short if more of the last so many failed than a binomial test at β allows.
        """
        epsilon, needed = (
            options.epsilon,
            certificates.rollouts_needed(options.epsilon, 1, options.beta),
        )
        recent = list(self._held)[-needed:]
        failed, state, text = recent.count(False), HOLDING, ""
        if failed and special.bdtrc(failed - 1, len(recent), epsilon) < options.beta:
            state, text = (
                SHORT,
                (
                    f"Coverage falls short: {failed} of the last {len(recent)} forecasts left "
                    f"their envelope, where ε = {epsilon:g} was asked for. It is being widened."
                ),
            )
        elif self._scored < needed:
            state, text = (
                LEARNING,
                (
                    f"The envelope is not calibrated yet: {self._scored} of {needed} forecasts are "
                    "scored, so the real path may leave it more often than ε says."
                ),
            )
        share = 1 - failed / len(recent) if recent else 0.0
        return Standing(state, text, self._scored, needed, share, self._widening)

    def memory(self) -> dict[str, np.ndarray]:
        stacked = map(np.array, zip(*self._records)) if self._records else np.zeros((4, 0, 0, 0))
        return dict(zip(Record._fields, stacked)) | {
            "held": np.array(self._held, dtype=bool),
            "scored": np.array(self._scored),
            "made": np.array(self._made),
            "debt": np.array(self._debt),
        }

    def restore(self, memory: Mapping[str, np.ndarray]) -> None:
        self._records = list(map(Record, *(memory[name] for name in Record._fields)))
        self._held.extend(memory["held"].tolist())
        self._made, self._scored = int(memory["made"]), int(memory["scored"])
        self._debt = float(memory["debt"])

    def _widen(
        self, drawn: Forecast, lesson: Lesson, scale: float, misses: Callable[[int], Array]
    ) -> Calibrated:
        """`misses(signal)` are past ones, scaled so that a share ε of them passes 1 somewhere."""
        curves, reach = drawn.curves, scale * lesson.deviation
        centre = curves[0] + lesson.shift
        _, lower, upper, low, high = centre + lesson.kept * (curves - curves[0])
        added = np.sqrt(np.maximum(reach**2 - ((high - low) / 2) ** 2, 0))
        band = min(_BAND, scale) * lesson.deviation
        lower, upper = np.minimum(lower, centre - band), np.maximum(upper, centre + band)
        low, high = np.minimum(low, centre - reach), np.maximum(high, centre + reach)
        widths = np.array([high - low, curves[4] - curves[3]]).sum(axis=1) + 1e-30
        self._widening = float(np.exp(np.log(widths[0] / widths[1]).mean()))

        def move(j: int, values: Array) -> Array:
            both = np.concatenate([past := misses(j), -past])
            spread = both[np.arange(values.shape[1]) % len(both)].T * added[:, j, None]
            own = lesson.kept[:, j, None] * (values - curves[0, :, j, None])
            return np.asarray(centre[:, j, None] + own + spread)

        return Calibrated(drawn.with_curves(np.array([centre, lower, upper, low, high])), move)


def _quantile(scores: Array, weights: Array, epsilon: float) -> float:
    """The weighted conformal quantile; the largest score while they are too few for it."""
    order = np.argsort(scores)
    rank = np.searchsorted(weights[order].cumsum(), (1 - epsilon) * (weights.sum() + 1))
    return float(scores[order[min(int(rank), len(order) - 1)]])
