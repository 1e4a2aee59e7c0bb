"""The cost of a forecast of both players, without noise, against batched NumPy and SciPy."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from bayesgame_ros.config import Setup, load_game
from bayesgame_ros.forecast.forecaster import Forecaster, ForecastOptions
from bayesgame_ros.forecast.result import Curves, Forecast
from bayesgame_ros.inference.posterior import Posterior, Snapshot
from bayesgame_ros.numerics import Array
from benchmarks import scenarios
from benchmarks.timing import median_times

# The first three are those of the paper's forecast.
ROLLOUTS = 10_000
POINTS = 60
STEP = 0.1
SUBSTEPS = 5
SCENARIO = ForecastOptions(
    envelope="scenario",
    rollouts=ROLLOUTS,
    points=POINTS,
    step=STEP,
    max_step=STEP / SUBSTEPS,
    certify_inputs=False,
    motor_noise=False,
    state_noise=False,
)
CALIBRATED = replace(SCENARIO, envelope="calibrated", rollouts=0, epsilon=0.0531)

_QUICK_REPEATS = 10  # A calibrated forecast is too quick to be timed singly.


def snapshot_after(setup: Setup, count: int) -> Snapshot:
    """Return the posterior after so many simulated samples, with the first one and no habits."""
    estimator = setup.estimator()
    samples = list(itertools.islice(setup.simulate(), count))
    for sample in samples:
        estimator.update(sample)
    return estimator.snapshot()._replace(sample=samples[0], habits=())


def measure() -> dict[str, float]:
    """Return how many times faster each of three forecasts is than its baseline."""
    random = np.random.default_rng(0)
    lq = load_game("lq_paper")
    nonlinear = load_game("nonlinear")
    lq_snapshot = snapshot_after(lq, 1800)
    nonlinear_snapshot = snapshot_after(nonlinear, 800)
    scenario_forecaster = Forecaster(lq.game, SCENARIO, seed=0)
    calibrated_forecaster = Forecaster(lq.game, CALIBRATED, seed=0)
    nonlinear_forecaster = Forecaster(nonlinear.game, SCENARIO, seed=0)

    def lq_baseline() -> Curves:
        return numpy_lq(lq_snapshot.posteriors, scenarios.START, random)

    def lq_forecast() -> Forecast:
        return scenario_forecaster.forecast(lq_snapshot)

    def nonlinear_baseline() -> Curves:
        start = nonlinear_snapshot.sample.state[0]
        return numpy_nonlinear(nonlinear_snapshot.posteriors, start, random)

    def nonlinear_forecast() -> Forecast:
        return nonlinear_forecaster.forecast(nonlinear_snapshot)

    def calibrated_forecasts() -> list[Forecast]:
        return [calibrated_forecaster.forecast(lq_snapshot) for _ in range(_QUICK_REPEATS)]

    _check_agreement(lq_baseline(), lq_forecast())
    _check_agreement(nonlinear_baseline(), nonlinear_forecast())
    numpy_lq_time, lq_time, numpy_nonlinear_time, nonlinear_time = median_times(
        lq_baseline, lq_forecast, nonlinear_baseline, nonlinear_forecast, rounds=5
    )
    scenario_time, calibrated_time = median_times(lq_forecast, calibrated_forecasts, rounds=21)
    return {
        "forecast_vs_numpy": numpy_lq_time / lq_time,
        "nonlinear_forecast_vs_numpy": numpy_nonlinear_time / nonlinear_time,
        "calibrated_vs_scenario": scenario_time / (calibrated_time / _QUICK_REPEATS),
    }


def numpy_lq(posteriors: Sequence[Posterior], start: Array, random: np.random.Generator) -> Curves:
    """Forecast the paper's LQ game, with one matrix exponential per draw.

    A player's first ten weights are the upper triangle of P, and the last is R[1, 1].
    """
    rows, columns = np.triu_indices(4)
    gains = []
    for posterior, b in zip(posteriors, np.hsplit(scenarios.B, 2)):
        draws = random.multivariate_normal(posterior.mean, posterior.covariance, ROLLOUTS)
        p = np.empty((ROLLOUTS, 4, 4))
        p[:, rows, columns] = draws[:, :10]
        p[:, columns, rows] = draws[:, :10]
        r_diagonal = np.column_stack([np.ones(ROLLOUTS), draws[:, -1]])
        gains.append(b.T @ p / r_diagonal[:, :, None])
    gain = np.concatenate(gains, axis=1)
    transition = linalg.expm((scenarios.A - scenarios.B @ gain) * STEP)

    paths = np.empty((POINTS, 8, ROLLOUTS))
    x = np.tile(start, (ROLLOUTS, 1))
    for t in range(POINTS):
        paths[t, :4] = x.T
        paths[t, 4:] = -np.einsum("sij,sj->is", gain, x)
        x = np.einsum("sij,sj->si", transition, x)
    return _summarise(paths)


def numpy_nonlinear(
    posteriors: Sequence[Posterior], start: float, random: np.random.Generator
) -> Curves:
    """Forecast the paper's nonlinear game, by Runge-Kutta steps of a fixed length.

    Each V' becomes a power series once, so that a step costs one Horner scheme per player.
    """
    slopes = np.zeros((11, 10))
    for k in range(10):
        slope = legendre.Legendre.basis(k + 2, domain=[-5, 5]).deriv()
        slopes[1 : k + 2, k] = slope.convert(kind=np.polynomial.Polynomial).coef[1:]
    series = [
        slopes @ random.multivariate_normal(p.mean, p.covariance, ROLLOUTS).T[:10]
        for p in posteriors
    ]

    def rate_and_inputs(x: Array) -> tuple[Array, Array]:
        f, g = scenarios.nonlinear_plant(x)
        u = -g / 2 * [np.polynomial.polynomial.polyval(x, c, tensor=False) for c in series]
        return f + g[0] * u[0] + g[1] * u[1], u

    paths = np.empty((POINTS, 3, ROLLOUTS))
    x = np.full(ROLLOUTS, start)
    h = STEP / SUBSTEPS
    for substep in range((POINTS - 1) * SUBSTEPS + 1):
        k1, u = rate_and_inputs(x)
        if substep % SUBSTEPS == 0:
            paths[substep // SUBSTEPS] = x, *u
        k2, _ = rate_and_inputs(x + h / 2 * k1)
        k3, _ = rate_and_inputs(x + h / 2 * k2)
        k4, _ = rate_and_inputs(x + h * k3)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return _summarise(paths)


def _summarise(paths: Array) -> Curves:
    lower, upper = np.quantile(paths, [0.025, 0.975], axis=2)
    return Curves(
        mean=paths.mean(axis=2),
        lower=lower,
        upper=upper,
        envelope_lower=paths.min(axis=2),
        envelope_upper=paths.max(axis=2),
    )


def _check_agreement(baseline: Curves, forecast: Forecast) -> None:
    """Make sure that both sides compute the same thing, to a tenth of the band's width."""
    tolerance = 0.1 * (baseline.upper - baseline.lower) + 1e-5
    assert (np.abs(forecast.upper - baseline.upper) <= tolerance).all()
