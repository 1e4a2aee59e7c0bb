"""Whether the envelopes keep their promises: to fresh draws, and to the real future."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesgame_ros.config import Setup, load_game
from bayesgame_ros.forecast.calibration.scoring import Coverage, Scorer
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster
from bayesgame_ros.forecast.rollout.rollouts import Roller
from bayesgame_ros.inference.posterior import Snapshot
from benchmarks.forecasts import snapshot_after
from benchmarks.tables import header, row


def escaping_share(
    forecaster: Forecaster, snapshot: Snapshot, forecast: Forecast, count: int, seed: int
) -> float:
    """The share of fresh draws that fail, or leave the envelope of a certified signal."""
    random, certified = np.random.default_rng(seed), slice(forecast.certified)
    draws = [random.multivariate_normal(p.mean, p.covariance, count).T for p in snapshot.posteriors]
    for i, name in enumerate(p.player for p in snapshot.posteriors):
        if name in forecaster.options.weights:
            draws[i][:] = forecaster.options.weights[name][:, None]
    start = np.asarray(snapshot.sample.state, dtype=float)
    rollouts, kept = Roller(forecaster.game).roll(
        draws, start, len(forecast.times), forecast.times[1]
    )
    paths = rollouts.paths[:, certified, :kept]
    low, high = (
        forecast.envelope_lower[:, certified, None],
        forecast.envelope_upper[:, certified, None],
    )
    return 1 - np.count_nonzero(((low <= paths) & (paths <= high)).all(axis=(0, 1))) / count


def realised_coverage(setup: Setup, seeds: int) -> Coverage:
    """Forecasts five times a second through simulated runs, from the first sample on."""
    estimator, forecaster, scorer = setup.estimator(), setup.forecaster(seed=0), Scorer(setup.game)
    every = round(setup.file.simulation.rate / 5)
    for seed in range(seeds):
        estimator.reset()
        for k, sample in enumerate(setup.simulate(seed)):
            estimator.update(sample)
            scorer.observe(sample)
            if k % every == 0:
                scorer.add(forecaster.forecast(estimator.snapshot()))
    return scorer.coverage


def _against_draws(setup: Setup, samples: int, repeats: int) -> Iterator[str]:
    """With the paper's forecast of player 1, and with the calibrated one asked for the same ε."""
    snapshot, paper, widths = snapshot_after(setup, samples), setup.forecast_options, []
    for options in (paper, replace(paper, envelope="calibrated", rollouts=0, epsilon=0.0531)):
        forecaster = Forecaster(setup.game, options, seed=0)
        forecasts = [forecaster.forecast(snapshot) for _ in range(repeats)]
        shares = [
            escaping_share(forecaster, snapshot, f, 10_000, k) for k, f in enumerate(forecasts)
        ]
        stated = [forecast.epsilon for forecast in forecasts]
        failed = np.mean([f.invalid_share + f.diverged_share for f in forecasts])
        widths.append(np.mean([(f.envelope_upper - f.envelope_lower)[:, :4] for f in forecasts]))
        figures = f"{failed:.1%}", f"{np.mean(stated):.4f}", f"{np.mean(shares):.4f}"
        broken = f"{np.greater(shares, stated).sum()} of {repeats}"
        yield row(samples, options.envelope, *figures, broken, f"{widths[-1] / widths[0]:.2g}")


def report(repeats: int = 20) -> Iterator[str]:
    titles = "failed draws", "stated ε", "fresh draws outside", "above ε", "width over scenario's"
    yield header("samples", "envelope", *titles)
    for samples in (30, 1800):
        yield from _against_draws(load_game("lq_paper"), samples, repeats)
    yield header("game", "motor noise", "forecasts", "real path inside, at ε = 0.05")
    for game, motor, seeds in (
        ("lq", 0.1, 20),
        ("lq", 0.5, 20),
        ("nonlinear", 0.1, 20),
        ("planar", 1, 10),
    ):
        coverage = realised_coverage(load_game(game, [f"simulation.motor_noise={motor}"]), seeds)
        yield row(game, motor, coverage.scored, f"{coverage.share:.1%}")
