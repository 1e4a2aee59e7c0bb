"""Forecasts with a certified envelope. docs/forecasts.md states what a certificate promises.

One rule covers bad draws: a draw whose R is not positive definite, or whose rollout diverges, has
failed, and counts as leaving the envelope and as crossing every bound.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast import certificates
from bayesgame_ros.forecast.exogenous.outlook import Outlook, hold
from bayesgame_ros.forecast.rollout.driving import find_manners
from bayesgame_ros.forecast.rollout.envelopes import (
    PRECISION,
    Envelope,
    calibrated_envelope,
    scenario_envelope,
)
from bayesgame_ros.forecast.rollout.rollouts import Roller, fill_with_normals
from bayesgame_ros.forecast.rollout.statistics import (
    LOWER,
    MEAN,
    UPPER,
    largest_deviations,
    summarise,
)
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.posterior import Noise, Posterior, Snapshot
from bayesgame_ros.numerics import Array, frozen

CURVES = ("mean", "lower", "upper", "envelope_lower", "envelope_upper")
MAX_VALUES = 250_000_000  # rollouts × points × signals: 1 GB.
_SHAPE_ROLLOUTS = 192
_RANK = 4  # The calibrated envelope is set by the fourth largest deviation, to resist heavy tails.


@dataclass(frozen=True)
class ForecastOptions:
    """The `forecast` section of a game file; docs/game-file.md explains each option."""

    envelope: str = "calibrated"
    epsilon: float = 0.05
    beta: float = 0.01
    rollouts: int = 0
    points: int = 41
    step: float = 0.05
    max_step: float = 0.05
    certify_inputs: bool = True
    motor_noise: bool = True
    state_noise: bool = True
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    """By index among the states and then the inputs."""
    gains: Mapping[str, Array] = field(default_factory=dict)
    """Players known to act as u = -K e."""
    weights: Mapping[str, Array] = field(default_factory=dict)
    """Players whose weights are known."""
    reference: str = "predict"
    """Only a Predictor knows the past or a plan; a Forecaster alone holds the reference."""


class Forecast(NamedTuple):
    """The arrays are (times, signals): the states, then all inputs."""

    stamp: int
    """Of the sample that it starts from."""
    posterior_stamp: int
    times: Array
    reference: Array
    """At the start."""
    mean: Array
    lower: Array
    upper: Array
    envelope_lower: Array
    envelope_upper: Array
    certificate: str
    """calibrated, scenario, or none if too few draws were left."""
    certified: int
    """How many leading signals the certificate covers."""
    epsilon: float
    beta: float
    rollouts: int
    invalid_share: float
    diverged_share: float
    crossing_probability: float
    crossing_bound: float
    """Its upper bound at confidence 1 - β. Both are zero without bounds."""
    errors: Array = frozen([])
    """The five curves above for the tracking errors, which are certified with the states:
    (5, times, states). Empty in a forecast that was read from a message."""

    @property
    def curves(self) -> Array:
        """All five of the states, the inputs and the errors: (5, times, signals + states)."""
        own = np.array([getattr(self, name) for name in CURVES])
        errors = (
            self.errors if self.errors.size else own[:, :, : len(self.reference)] - self.reference
        )
        return np.concatenate([own, errors], axis=2)

    def with_curves(self, curves: Array) -> "Forecast":
        own, errors = np.split(curves, [-len(self.reference)], axis=2)
        return self._replace(errors=errors, **dict(zip(CURVES, own)))


class Forecaster:
    """For one thread at a time. `options` may be replaced between forecasts."""

    def __init__(
        self, game: Game, options: ForecastOptions | None = None, seed: int | None = None
    ) -> None:
        self.game, self.options = game, options or ForecastOptions()
        self._roller, self._random = Roller(game), np.random.Generator(np.random.SFC64(seed))
        count_rollouts(game, self.options)
        self._warm_up()

    def forecast(
        self,
        snapshot: Snapshot,
        pause: Callable[[], None] | None = None,
        outlook: Outlook | None = None,
        options: ForecastOptions | None = None,
    ) -> Forecast:
        """`pause` is called between pieces of the work, so that a thread can give way."""
        game, options, sample = self.game, options or self.options, snapshot.sample
        n, (shape, certifying, certified) = game.states, count_rollouts(game, options)
        reference = np.zeros(n) if sample.reference is None else np.array(sample.reference, float)
        start = game.error(np.asarray(sample.state, dtype=float), reference)
        manners = find_manners(game, snapshot, {*options.gains, *options.weights})
        still = not game.disturbances and (outlook is None or outlook.paths.shape[1] == 1)
        rollouts, count = self._rolled = self._roller.roll(
            self._draw(snapshot.posteriors, shape + certifying, options),
            start,
            options.points,
            options.step,
            draws=shape + certifying,
            reference=reference,
            gains=options.gains,
            noise=_chosen_noise(snapshot.noise, options),
            max_step=options.max_step,
            random=self._random,
            pause=pause,
            driven=None if still and manners.plain else (outlook or hold(game, sample), manners),
        )
        signals, rolled = n + game.inputs, rollouts.paths.shape[1]
        if shape:
            envelope = calibrated_envelope(rollouts, count, shape, options.epsilon, options.beta)
        else:
            support = 2 * options.points * (certified + rolled - signals)
            envelope = scenario_envelope(rollouts, count, support, options.beta)
        if envelope is None:  # Nothing can be said, so show the present, with ε = 1.
            row = np.concatenate([start, np.zeros(game.inputs), start])[:rolled]
            present = np.tile(row, (5, options.points, 1))
            envelope = Envelope(present, present[0], present[0], 1.0)
        padding = PRECISION * np.maximum(np.abs(envelope.lower), np.abs(envelope.upper))
        edges = envelope.lower - padding, envelope.upper + padding
        curves = np.array([*envelope.summary[[MEAN, LOWER, UPPER]], *edges])
        self._rows = np.r_[np.arange(n) + signals * (rolled > signals), n:signals]
        self._shift = np.append(reference, np.zeros(game.inputs))
        mean, lower, upper, low, high = curves[:, :, self._rows] + self._shift
        return Forecast(
            sample.stamp,
            min(posterior.stamp for posterior in snapshot.posteriors),
            np.arange(options.points, dtype=np.float64) * options.step,
            reference,
            mean,
            lower,
            upper,
            low,
            high,
            options.envelope if envelope.epsilon < 1 else "none",
            certified if envelope.epsilon < 1 else 0,
            envelope.epsilon,
            options.beta,
            certifying,
            float(rollouts.invalid.mean()),
            float(rollouts.diverged.mean()),
            *self.crossing(options),
            curves[:, :, :n],
        )

    def crossing(
        self, options: ForecastOptions, move: Callable[[int, Array], Array] | None = None
    ) -> tuple[float, float]:
        """The share of the last forecast's draws that cross a bound, and its Clopper-Pearson bound.

        `move(signal, values)` may change each signal's rollouts first: (times, count).
        """
        if not options.bounds:
            return 0.0, 0.0
        rollouts, count = self._rolled
        inside, total = np.ones(count, dtype=bool), len(rollouts.invalid)
        for j, (low, high) in options.bounds.items():
            values = rollouts.paths[:, self._rows[j], :count].astype(float) + self._shift[j]
            values = move(j, values) if move else values
            inside &= (values.min(axis=0) >= low) & (values.max(axis=0) <= high)
        crossed = total - int(np.count_nonzero(inside))
        return crossed / total, certificates.violation_bound(total, crossed + 1, options.beta)

    def _draw(
        self, posteriors: Sequence[Posterior], count: int, options: ForecastOptions
    ) -> list[Array | None]:
        draws: list[Array | None] = []
        for role, posterior in zip(self.game.roles, posteriors):
            if role.name in options.gains:
                draws.append(None)
            elif role.name in options.weights:
                draws.append(np.repeat(options.weights[role.name][:, None], count, axis=1))
            else:
                acting = np.r_[role.value, role.r]  # The policy does not depend on Q.
                root = np.zeros((role.size, len(acting) + 1))
                root[acting, 1:] = _root(posterior.covariance[acting[:, None], acting])
                root[:, 0] = posterior.mean
                normals = np.empty((len(acting) + 1, count))
                normals[0] = 1
                fill_with_normals(normals[1:], self._random)
                draws.append(root @ normals)
        return draws

    def _warm_up(self) -> None:
        """Run all compiled code once, so that the first forecast does not wait for it."""
        game = self.game
        weights = [np.eye(role.size, 2) for role in game.roles]
        noise = Noise(np.zeros(game.states), *np.ones((2, game.inputs)))
        sample = Sample(0, np.zeros(game.states), [None] * len(game.roles))
        manners = find_manners(game, Snapshot(sample, (), noise), set())
        for driven in (None, (hold(game, sample), manners._replace(feedforward=noise.input_std))):
            self._rolled = self._roller.roll(
                weights, np.zeros(game.states), 1, 0.1, noise=noise, driven=driven
            )
        fill_with_normals(np.empty((1, 0)), self._random)
        paths = np.zeros((1, 1, 2), dtype=np.float32)
        largest_deviations(paths, 0, 1, summarise(paths, 2)[MEAN], np.ones((1, 1)))


def count_rollouts(game: Game, options: ForecastOptions) -> tuple[int, int, int]:
    """The rollouts that shape the envelope, those that certify it, and the signals certified."""
    signals = certified = game.states + game.inputs
    epsilon, beta = options.epsilon, options.beta
    if options.envelope not in ("calibrated", "scenario"):
        raise InputError(
            f"forecast.envelope is '{options.envelope}'; choose calibrated or scenario"
        )
    if options.reference not in ("predict", "hold", "preview"):
        raise InputError(
            f"forecast.reference is '{options.reference}'; choose predict, hold or preview"
        )
    if not (0 < epsilon < 1 and 0 < beta < 1):
        raise InputError("forecast.epsilon and forecast.beta must lie between 0 and 1")
    if options.envelope == "scenario":
        certified = signals if options.certify_inputs else game.states
        support = 2 * options.points * certified
        shape, least = 0, support + 1
        certifying = options.rollouts or certificates.rollouts_needed(epsilon, support, beta)
    else:
        least = certificates.rollouts_needed(epsilon, 1, beta)
        certifying = options.rollouts or certificates.rollouts_needed(epsilon, _RANK, beta)
        shape = max(_SHAPE_ROLLOUTS, certifying // 2)
    if certifying < least:
        raise InputError(
            f"forecast.rollouts is {certifying}; this certificate needs {least} or more"
        )
    if (shape + certifying) * options.points * signals > MAX_VALUES:
        raise InputError(
            f"forecast: {certifying} rollouts of {options.points} points pass the limit of "
            f"{MAX_VALUES:,} values; raise epsilon, or lower rollouts or points"
        )
    return shape, certifying, certified


def _chosen_noise(noise: Noise, options: ForecastOptions) -> Noise | None:
    if not (options.motor_noise or options.state_noise):
        return None
    return noise._replace(
        state_std=noise.state_std * options.state_noise,
        input_std=noise.input_std * options.motor_noise,
    )


def _root(covariance: Array) -> Array:
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=float)
    except np.linalg.LinAlgError:  # Only semidefinite, as for weights that are known.
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))
