"""The cost of a forecast of both players, without noise, against batched NumPy and SciPy."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from bayesgame_ros.config import Setup, load_game
from bayesgame_ros.forecast.forecaster import Forecaster, ForecastOptions
from bayesgame_ros.inference.posterior import Posterior, Snapshot
from bayesgame_ros.numerics import Array
from benchmarks import scenarios
from benchmarks.timing import median_times

ROLLOUTS, POINTS, STEP, SUBSTEPS = 10_000, 60, 0.1, 5
SCENARIO = ForecastOptions(
    "scenario",
    rollouts=ROLLOUTS,
    points=POINTS,
    step=STEP,
    max_step=STEP / SUBSTEPS,
    certify_inputs=False,
    motor_noise=False,
    state_noise=False,
)
CALIBRATED = replace(SCENARIO, envelope="calibrated", rollouts=0, epsilon=0.0531)


def snapshot_after(setup: Setup, count: int) -> Snapshot:
    """The posterior after `count` simulated samples, to start from the first, without habits."""
    estimator, samples = setup.estimator(), list(itertools.islice(setup.simulate(), count))
    for sample in samples:
        estimator.update(sample)
    return estimator.snapshot()._replace(sample=samples[0], habits=())


def measure() -> dict[str, float]:
    random, lq, nonlinear = np.random.default_rng(0), load_game("lq_paper"), load_game("nonlinear")
    linear, curved = snapshot_after(lq, 1800), snapshot_after(nonlinear, 800)
    scenario, calibrated = Forecaster(lq.game, SCENARIO, 0), Forecaster(lq.game, CALIBRATED, 0)
    integrating = Forecaster(nonlinear.game, SCENARIO, 0)
    rivals = (
        lambda: numpy_lq(linear.posteriors, scenarios.START, random),
        lambda: scenario.forecast(linear),
        lambda: numpy_nonlinear(curved.posteriors, curved.sample.state[0], random),
        lambda: integrating.forecast(curved),
    )
    for baseline, ours in (rivals[:2], rivals[2:]):  # They must be computing the same thing.
        _, lower, upper, _, _ = baseline()
        assert (np.abs(ours().upper - upper) <= 0.1 * (upper - lower) + 1e-5).all()
    times = median_times(*rivals, rounds=5)
    slow, quick = median_times(
        rivals[1], lambda: [calibrated.forecast(linear) for _ in range(10)], rounds=21
    )
    return {
        "forecast_vs_numpy": times[0] / times[1],
        "nonlinear_forecast_vs_numpy": times[2] / times[3],
        "calibrated_vs_scenario": slow / (quick / 10),
    }


def numpy_lq(posteriors: Sequence[Posterior], start: Array, random: np.random.Generator) -> Array:
    gains, (rows, columns) = [], np.triu_indices(4)
    for posterior, b in zip(posteriors, np.hsplit(scenarios.B, 2)):
        draws = random.multivariate_normal(posterior.mean, posterior.covariance, ROLLOUTS)
        p = np.empty((ROLLOUTS, 4, 4))
        p[:, rows, columns] = p[:, columns, rows] = draws[:, :10]
        gains.append(b.T @ p / np.column_stack([np.ones(ROLLOUTS), draws[:, 14]])[:, :, None])
    gain = np.concatenate(gains, axis=1)
    transition = linalg.expm((scenarios.A - scenarios.B @ gain) * STEP)
    paths, x = np.empty((POINTS, 8, ROLLOUTS)), np.tile(start, (ROLLOUTS, 1))
    for t in range(POINTS):
        paths[t, :4], paths[t, 4:] = x.T, -np.einsum("sij,sj->is", gain, x)
        x = np.einsum("sij,sj->si", transition, x)
    return _bands(paths)


def numpy_nonlinear(
    posteriors: Sequence[Posterior], start: float, random: np.random.Generator
) -> Array:
    """Each V' becomes a power series once, so that a step costs one Horner scheme per player."""
    slopes = np.zeros((11, 10))
    for k in range(10):
        slope = legendre.Legendre.basis(k + 2, domain=[-5, 5]).deriv()
        slopes[1 : k + 2, k] = slope.convert(kind=np.polynomial.Polynomial).coef[1:]
    series = [
        slopes @ random.multivariate_normal(p.mean, p.covariance, ROLLOUTS).T[:10]
        for p in posteriors
    ]

    def flow(x: Array) -> tuple[Array, Array]:
        f, g = scenarios.nonlinear_plant(x)
        u = -g / 2 * [np.polynomial.polynomial.polyval(x, c, tensor=False) for c in series]
        return f + g[0] * u[0] + g[1] * u[1], u

    paths, x, h = np.empty((POINTS, 3, ROLLOUTS)), np.full(ROLLOUTS, start), STEP / SUBSTEPS
    for step in range((POINTS - 1) * SUBSTEPS + 1):
        k1, u = flow(x)
        if step % SUBSTEPS == 0:
            paths[step // SUBSTEPS] = x, *u
        k2 = flow(x + h / 2 * k1)[0]
        k3 = flow(x + h / 2 * k2)[0]
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + flow(x + h * k3)[0])
    return _bands(paths)


def _bands(paths: Array) -> Array:
    band = np.quantile(paths, [0.025, 0.975], axis=2)
    return np.array([paths.mean(axis=2), *band, paths.min(axis=2), paths.max(axis=2)])
