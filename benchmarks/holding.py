"""Whether forecasts hold: on real logs beside a model-free baseline, and in hostile simulations."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesgame_ros.config import Setup, load_game
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.game.simulation import Disturbance, Episode, Waves, simulate
from bayesgame_ros.numerics import NANOSECONDS, Array
from bayesgame_ros.offline.foresight import Foresight
from bayesgame_ros.signals.logs import Samples, open_log
from benchmarks import model_free
from benchmarks.tables import header, row

SHARED = Path(__file__).parents[2] / "shared"
LOGS: dict[str, tuple[str, str | Path]] = {
    "virtual_human.csv": ("steering_wheel/virtual_human.csv", "steering_wheel"),
    "person.csv": ("steering_wheel/person.csv", "steering_wheel_sensorless"),
    "wheel_alone": ("people/wheel_alone_*.csv", SHARED / "people/wheel_alone.yaml"),
    "slider1": ("people/slider1_*.csv", SHARED / "people/slider1.yaml"),
    "slider2": ("people/slider2_*.csv", SHARED / "people/slider2.yaml"),
}
SETTLED = 10.0
_LETS_GO = 32.5  # The virtual human does so just after this many seconds.
_WHEEL = ["players.human.true_cost.Q=[8, 0.15]", "players.robot.true_cost.Q=[12, 0.8]"]
_NOISE = Disturbance(np.array([0.001, 0.01]), 0.02, 0.05)

Trial = tuple[Setup, list[Sample]]


class Score(NamedTuple):
    error: float
    """The RMS miss of the first state's tracking error, over that error's RMS."""
    width: float
    """Its mean half-width, over that of the narrowest constant band that holds 95% of the paths."""
    inside: float
    """The share of forecasts in which no state, measured input or error left the envelope."""


def forecasts_of(setup: Setup, samples: Sequence[Sample]) -> list[Forecast]:
    forecasts: list[Forecast] = []
    engine = setup.engine(lambda forecast, _: forecasts.append(forecast), seed=0)
    options = setup.forecast_options
    future = Foresight(((sample, None) for sample in samples), (options.points - 1) * options.step)
    engine.predictor.plan = future.plan
    for sample, _ in future:
        engine.take(sample)
    return forecasts


def score(
    samples: Sequence[Sample], forecasts: Sequence[Forecast], since: float = SETTLED
) -> Score:
    """Of the forecasts from `since` on whose horizon holds no step of a resting reference."""
    times, signals, outer = _table(samples)
    n, horizon = len(samples[0].state), forecasts[0].times
    moves = times[1:][np.diff(outer[:, :n], axis=0).any(axis=1)]
    breaks = np.append(moves[np.diff(moves, prepend=0) > 0.25], times[-1] + 1e-6)
    starts = np.array([forecast.stamp - samples[0].stamp for forecast in forecasts]) / NANOSECONDS
    whole = breaks[np.searchsorted(breaks, starts, "right")] > starts + horizon[-1] + 1e-9
    kept = np.flatnonzero(whole & (starts >= since)).tolist()
    real = np.array([_at(starts[k] + horizon, times, signals) for k in kept])
    mean, _, _, lower, upper = np.array([forecasts[k].curves for k in kept]).swapaxes(0, 1)
    return _judge(real, mean, lower, upper, -n)


def baseline(samples: Sequence[Sample]) -> Score:
    (times, signals, outer), n = _table(samples), len(samples[0].state)
    grid = np.arange(0, times[-1], model_free.STEP)
    own = _at(grid, times, signals[:, n:][:, np.isfinite(signals[0, n:])])
    mean, reach = model_free.forecast_all(own, _at(grid, times, outer))
    starts = model_free.EVERY * np.arange(len(mean))
    real, kept = own[starts[:, None] + np.arange(model_free.POINTS)], grid[starts] >= SETTLED
    return _judge(real[kept], mean[kept], (mean - reach)[kept], (mean + reach)[kept], -n)


def real_trials(name: str, *overrides: str) -> Iterator[Trial]:
    pattern, game = LOGS[name]
    setup, end = load_game(game, overrides), _LETS_GO if "virtual" in name else np.inf
    for path in sorted(SHARED.glob(pattern)):
        with open_log(path) as log:
            samples = list(Samples(log, setup.mapping))
        yield setup, [s for s in samples if s.stamp - samples[0].stamp <= end * NANOSECONDS]


def random_walk(seed: int) -> Trial:
    """The wheel follows an angle that walks at random, and is given no rate."""
    setup, random = load_game("steering_wheel", _WHEEL), np.random.default_rng([seed, 1])
    walk = _Walk(np.arange(5100) / 100, np.outer([0.02, 0], random.standard_normal(5100).cumsum()))
    world = setup.game, setup.truth.weights, [Episode(50)], 100, _NOISE, seed
    return setup, list(simulate(*world, waves=walk))


def wrong_plant(seed: int) -> Trial:
    """The person demo on a wheel 20% heavier and 20% less damped than its game file says."""
    real = load_game("person", ["constants.J=0.05897796", "constants.D=0.24"])
    return load_game("person"), list(real.simulate(seed))


def wrong_mass(seed: int) -> Trial:
    return load_game("planar"), _goals(load_game("planar", ["constants.m=4.8"]), seed, 60)


def changed_cost(seed: int) -> Trial:
    """planar, with the person's Q going from (180, 60) to (60, 180) after 30 of 60 seconds."""
    setup = load_game("planar")
    changed = load_game("planar", ["players.human.true_cost.Q=[60, 180, 30, 12]"])
    before = _goals(setup, seed, 30)
    after = _goals(changed, seed + 1000, 30, np.array(before[-1].state))
    return setup, before + [s._replace(stamp=s.stamp + 30 * NANOSECONDS) for s in after]


def ideal(seed: int) -> Trial:
    setup = load_game("lq", ["simulation.motor_noise=0.1"])
    episodes = [Episode(40, start=np.array([3, -4, 2, 1.5]))]
    return setup, list(
        simulate(setup.game, setup.truth.weights, episodes, 100, setup.disturbance, seed)
    )


def widening(setup: Setup, samples: Sequence[Sample]) -> float:
    """The envelope's mean width over that of the posterior's alone, in the worst signal."""
    estimator, forecaster = setup.estimator(), setup.forecaster(seed=1)
    made, widths = {forecast.stamp: forecast for forecast in forecasts_of(setup, samples)}, []
    for sample in samples:
        estimator.update(sample)
        if sample.stamp in made and sample.stamp - samples[0].stamp >= SETTLED * NANOSECONDS:
            both = made[sample.stamp], forecaster.forecast(estimator.snapshot())
            widths.append([each.envelope_upper - each.envelope_lower for each in both])
    calibrated, alone = np.mean(widths, axis=(0, 2))
    return float((calibrated / alone).max())


def report(seeds: int = 10) -> Iterator[str]:
    if SHARED.is_dir():
        titles = "error", "width", "inside", "worst", "model-free: error", "width", "inside"
        yield header("logs", *titles, "preview: error", "inside")
        for name in LOGS:
            ours, planned = (
                np.array([score(s, forecasts_of(g, s)) for g, s in real_trials(name, *keys)])
                for keys in ([], ["forecast.reference=preview"])
            )
            theirs = np.array([baseline(samples) for _, samples in real_trials(name)])
            worst = f"{ours[:, 2].min():.0%}"
            yield row(name, *_cells(ours), worst, *_cells(theirs), *_cells(planned)[::2])
    else:
        yield f"The logs in {SHARED} are absent."
    yield header("simulation", "error", "width", "inside", "worst")
    cases: list[tuple[str, Callable[[int], Trial], Sequence[float]]] = [
        ("Random-walk reference", random_walk, [SETTLED]),
        ("Wheel 20% off, with habits and sines", wrong_plant, [SETTLED]),
        ("Mass 20% off, with steps", wrong_mass, [SETTLED]),
        ("Cost changes at 30 s", changed_cost, [SETTLED, 30]),
        ("Ideal players at rest", ideal, [SETTLED]),
    ]
    for label, make, starts in cases:
        runs = [
            (samples, forecasts_of(setup, samples)) for setup, samples in map(make, range(seeds))
        ]
        for since in starts:
            scores = np.array([score(*run, since) for run in runs])
            name = label if since == SETTLED else "The same, from the change on"
            yield row(name, *_cells(scores), f"{scores[:, 2].min():.0%}")
    ratios = [widening(*ideal(seed)) for seed in range(seeds)]
    yield (
        f"\nIdeal players: {np.median(ratios):.2f} times as wide as the posterior's envelope, "
        f"and {max(ratios):.2f} at most."
    )


class _Walk(Waves):
    """A path in place of sines: `frequencies` holds its times, and `phasors` its values."""

    def at(self, times: Array, order: int = 0) -> Array:
        if order:
            return (self.at(times + 1e-4) - self.at(times)) / 1e-4
        return _at(times, self.frequencies, self.phasors.T)


def _goals(setup: Setup, seed: int, duration: int, start: Array | None = None) -> list[Sample]:
    """A new goal every three seconds."""
    goals = np.random.default_rng(seed).uniform(-0.5, 0.5, (duration // 3, 4)) * [1, 1, 0, 0]
    episodes = [Episode(3, goal, None if k else start) for k, goal in enumerate(goals)]
    return list(simulate(setup.game, setup.truth.weights, episodes, 100, setup.disturbance, seed))


def _table(samples: Sequence[Sample]) -> tuple[Array, Array, Array]:
    """Times; states, inputs and errors; and the reference and disturbances."""
    times = np.array([sample.stamp - samples[0].stamp for sample in samples]) / NANOSECONDS
    states, references = np.array([(s.state, s.reference) for s in samples]).swapaxes(0, 1)
    inputs = [np.hstack([np.nan if u is None else u for u in s.inputs]) for s in samples]
    pushes = [[] if s.disturbances is None else s.disturbances for s in samples]
    signals = np.hstack([states, inputs, states - references])
    return times, signals, np.hstack([references, np.array(pushes)])


def _at(wanted: Array, times: Array, values: Array) -> Array:
    return np.column_stack([np.interp(wanted, times, column) for column in values.T])


def _judge(real: Array, mean: Array, lower: Array, upper: Array, error: int) -> Score:
    outside = ((real < lower - 1e-9) | (real > upper + 1e-9)).any(axis=(1, 2))
    real, mean, reach = (each[:, 1:, error] for each in (real, mean, (upper - lower) / 2))
    band = np.quantile(np.abs(real).max(axis=1), 0.95)
    miss = np.sqrt(((real - mean) ** 2).mean() / (real**2).mean())
    return Score(float(miss), float(reach.mean() / band), float(1 - outside.mean()))


def _cells(scores: Array) -> list[str]:
    error, width, inside = np.median(scores, axis=0)
    return [f"{error:.2f}", f"{width:.2f}", f"{inside:.0%}"]
