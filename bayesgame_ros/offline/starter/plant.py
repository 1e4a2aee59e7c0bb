"""Fits ẋ = A x + B u to a log, where the log can tell A from B."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesgame_ros.numerics import Array, Indices
from bayesgame_ros.offline.starter.excerpt import Signal
from bayesgame_ros.offline.starter.roles import Cast

FITTED, ROUGH, ASSUMED, COLLINEAR, POOR, UNRECORDED = range(6)
"""A and B come from the data: surely; with much left unexplained; or if the players act alike. Or
they are placeholders: the inputs follow the state, no linear model fits, or there is no input."""

_DISTINCT = 25  # Each regressor must vary on its own by this many times its noise: a bias of 4%.
_LINEAR = 0.01  # No signal is taken to be a linear function of others to better than this share.
_GOOD, _PRECISE = 0.8, 0.1  # The share that a fit must explain, and the error allowed in B.
# An unrecorded force that follows the error hides mostly in A and B, and leaves only a trace.
_TRACE = 0.01
_SURE, _NEGLIGIBLE = 3.0, 0.03  # An entry is zero within so many errors, or this share of effect.
_PARTS, _KEPT = 8, 0.95  # Stretches that show a fit's error, and the rows that are no outliers.


class Plant(NamedTuple):
    cast: Cast
    a: Array
    b: Array
    """For the players' inputs, then the disturbances."""
    verdict: int
    explained: float = 0.0
    """The least share of a state's change."""
    error: float = 0.0
    """The largest standard error of an entry, relative to the entry."""
    seconds: float = 0.0


def fit_plant(cast: Cast) -> Plant:
    """Freely; else with one B for all players, as when their forces add."""
    sizes, extra = [len(inputs) for inputs in cast.players], len(cast.disturbances)
    free = _fit(cast, np.eye(sum(sizes) + extra))
    if free.verdict == FITTED:
        return _without_idle_inputs(free)
    if len(sizes) > 1 and len({*sizes}) == 1:
        tied = _fit(
            cast, linalg.block_diag(np.tile(np.eye(sizes[0]), (len(sizes), 1)), np.eye(extra))
        )
        if tied.verdict in (FITTED, ROUGH):
            return tied._replace(verdict=ASSUMED)
    if free.verdict == ROUGH:
        return free
    a, b = _kinematics(cast), np.zeros(free.b.shape)
    a[cast.driven, cast.driven] = a[list(cast.rates.values()), list(cast.rates)] = -1
    for column, axis in enumerate(k for size in (*sizes, extra) for k in range(size)):
        b[cast.driven[axis % len(cast.driven)], column] = 1
    return free._replace(a=a, b=b)


def _fit(cast: Cast, tie: Array) -> Plant:
    """The pushes act through the columns of `tie`. Their timing may be off by a sample."""
    pushes, n = (
        [*(s for inputs in cast.players for s in inputs), *cast.disturbances],
        len(cast.states),
    )
    mix = linalg.block_diag(np.eye(n), tie)
    levels, changes = (
        np.column_stack([getattr(s, part) for s in (*cast.states, *pushes)])
        for part in ("level", "change")
    )
    seen = np.isfinite(levels + changes).all(axis=1)
    levels, changes = levels[seen], changes[seen]
    failed = Plant(cast, _kinematics(cast), np.zeros((n, len(pushes))), COLLINEAR)
    if not pushes[0].measured:
        return failed._replace(verdict=UNRECORDED)
    if len(levels) < _PARTS * (2 + mix.shape[1]) / 2 or not _are_distinct(
        levels, [*cast.states, *pushes], mix
    ):
        return failed
    late = changes * (np.arange(len(mix)) >= n) * max(each.interval for each in pushes)
    tries = [(levels + shift * late) @ mix for shift in np.linspace(-1, 1, 9)]
    targets = changes[:, cast.driven].T
    regressors = max(tries, key=lambda x: sum(_robust(x, y)[1] for y in targets))
    rows, errors, shares = zip(*(_pruned(regressors, target) for target in targets))
    a, b = failed.a.copy(), failed.b.copy()
    a[cast.driven], b[cast.driven] = np.array(rows)[:, :n], np.array(rows)[:, n:] @ tie.T
    relative = np.array(errors) / np.where(rows, np.abs(rows), np.inf)
    inputs = b[:, : len(pushes) - len(cast.disturbances)]
    # An entry of B that is zero must be so precisely, beside the largest effect in its row.
    sizes = regressors.std(axis=0)[n:]
    largest = (np.abs(rows)[:, n:] * sizes).max(axis=1, keepdims=True)
    told = (np.array(errors)[:, n:] * sizes <= _PRECISE * largest).all()
    noise = [
        cast.states[j].noise / (2 * pushes[0].block ** 2) / target.var()
        for j, target in zip(cast.driven, targets)
    ]
    verdict = FITTED if (1 - np.array(shares) - noise).max() < _TRACE else ROUGH
    if not (told and inputs.any() and _can_stabilise(a, inputs)):
        verdict = COLLINEAR
    verdict = POOR if min(shares) < _GOOD else verdict
    return Plant(cast, a, b, verdict, min(shares), relative.max(), len(levels) * pushes[0].block)


def _are_distinct(levels: Array, signals: list[Signal], mix: Array) -> bool:
    noise = np.diag([each.noise for each in signals] + _LINEAR**2 * levels.var(axis=0) + 1e-300)
    spread = np.atleast_2d(np.cov(levels @ mix, rowvar=False))
    return bool(linalg.eigvalsh(spread, mix.T @ noise @ mix)[0] > _DISTINCT)


def _least_squares(regressors: Array, target: Array) -> Array:
    """A constant, such as that of gravity, is fitted too and left out."""
    centred = regressors - regressors.mean(axis=0)
    return np.asarray(np.linalg.lstsq(centred, target - target.mean(), rcond=None)[0])


def _robust(regressors: Array, target: Array) -> tuple[Indices, float]:
    """The rows that are no outliers, and the share of the variance that is explained in them."""
    kept = np.arange(len(target))
    for _ in range(3):
        left = target - regressors @ _least_squares(regressors[kept], target[kept])
        size = np.abs(left - np.median(left))
        kept = np.flatnonzero(size <= np.quantile(size, _KEPT))
    return kept, float(1 - left[kept].var() / (target[kept].var() + 1e-300))


def _pruned(regressors: Array, target: Array) -> tuple[Array, Array, float]:
    """The coefficients that stand out, their errors by the jackknife, and the share explained."""
    kept, _ = _robust(regressors, target)
    x, y, used = regressors[kept], target[kept], list(range(regressors.shape[1]))
    coefficients, errors = np.zeros((2, x.shape[1]))
    parts = np.arange(len(y)) * _PARTS // len(y)
    while used:
        fits = [_least_squares(x[parts != k][:, used], y[parts != k]) for k in range(_PARTS)]
        fit, error = _least_squares(x[:, used], y), np.sqrt((_PARTS - 1) * np.var(fits, axis=0))
        floor = np.maximum(_SURE * error, _NEGLIGIBLE * y.std() / x[:, used].std(axis=0))
        errors[used] = error
        if (standing := np.abs(fit) / (floor + 1e-300)).min() >= 1:
            coefficients[used] = fit
            break
        del used[int(standing.argmin())]
    return coefficients, errors, float(1 - (y - x @ coefficients).var() / (y.var() + 1e-300))


def _kinematics(cast: Cast) -> Array:
    a = np.zeros((len(cast.states),) * 2)
    a[list(cast.rates), list(cast.rates.values())] = 1
    return a


def _can_stabilise(a: Array, b: Array) -> bool:
    try:
        linalg.solve_continuous_are(a, b, np.eye(len(a)), np.eye(b.shape[1]))
    except (np.linalg.LinAlgError, ValueError):
        return False
    return True


def _without_idle_inputs(plant: Plant) -> Plant:
    acts = (column.any() for column in plant.b.T)
    players = [[each for each in inputs if next(acts)] for inputs in plant.cast.players]
    disturbances = [each for each in plant.cast.disturbances if next(acts)]
    cast = plant.cast._replace(players=list(filter(None, players)), disturbances=disturbances)
    return plant._replace(cast=cast, b=plant.b[:, plant.b.any(axis=0)])
