"""Envelopes that answer to reality: in closed form, in simulation and on real logs."""

import csv
import json

import numpy as np
import pytest
from scipy import signal, stats

import bayesgame_ros as bg
from bayesgame_ros.inference.posterior import Noise
from bayesgame_ros.io.writers import write_samples
from benchmarks import holding
from helpers import ROOT, shipped

GAME = bg.Game(bg.linear_dynamics([[-5]], [[[1]]]), [bg.Player("one")])


class WrongEstimator:
    """Takes the state to decay in silence, whatever it does."""

    def __init__(self, sensor=0.0):
        self.sensor = sensor

    def update(self, sample):
        self.sample = sample
        return True

    def snapshot(self):
        posterior = bg.Posterior("one", (), np.array([0.0, 1]), np.zeros((2, 2)))
        return bg.Snapshot(
            self.sample, (posterior,), Noise(np.full(1, self.sensor), *np.zeros((2, 1)))
        )


def forecast_along(states, sensor=0.0, **options):
    """Return forecasts one step ahead of a state at 20 Hz, their statuses, and the coverage."""
    results = []
    forecaster = bg.Forecaster(GAME, bg.ForecastOptions(points=2, step=0.1, **options), 0)
    engine = bg.Engine(
        WrongEstimator(sensor),
        forecaster,
        10,
        lambda f, _: results.append((f, engine.predictor.standing)),
    )
    for k, state in enumerate(states):
        engine.take(bg.Sample(k * 5 * 10**7, [state], [[0.0]]))
    return *zip(*results), engine.predictor.coverage


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.05, 0.2])
def test_the_real_path_leaves_at_the_rate_epsilon_whatever_the_model_misses(epsilon):
    drifting = 1 + 0.7 * np.sin(np.arange(3000) / 150)
    states = drifting * np.random.default_rng(0).standard_t(3, 3000)
    forecasts, _, coverage = forecast_along(states, epsilon=epsilon)
    left = [
        not f.envelope_lower[1, 0] <= real <= f.envelope_upper[1, 0]
        for f, real in zip(forecasts, states[2::2])
    ]
    assert np.mean(left) == pytest.approx(epsilon, abs=0.015)
    assert coverage.share == pytest.approx(1 - np.mean(left), abs=0.002)


def test_what_is_predictable_in_the_misses_is_learned():
    states = 3 + np.sin(np.arange(600) / 4)
    forecasts, *_ = forecast_along(states)
    misses = [f.mean[1, 0] - real for f, real in zip(forecasts, states[2::2])]
    assert abs(misses[0]) > 1
    assert np.abs(misses[-50:]).max() < 0.05


def test_it_is_never_narrower_than_the_certified_envelope():
    states = 0.01 * np.random.default_rng(0).standard_normal(600)
    forecasts, statuses, _ = forecast_along(states, sensor=1.0)
    alone = bg.Forecaster(GAME, bg.ForecastOptions(points=2, step=0.1), 0)
    for forecast, state in zip(forecasts, states[::2]):
        estimator = WrongEstimator(1.0)
        estimator.update(bg.Sample(0, [state], [[0.0]]))
        certified = alone.forecast(estimator.snapshot())
        widths = [f.envelope_upper - f.envelope_lower for f in (forecast, certified)]
        assert (widths[0] >= widths[1] - 1e-12).all()
    assert statuses[-1].widening < 1.1


@pytest.mark.parametrize(("sensor", "codes"), [(0.01, []), (1.0, ["envelope_too_wide"])])
def test_an_envelope_far_wider_than_the_motion_is_a_finding(sensor, codes):
    states = 0.01 * np.random.default_rng(0).standard_normal(600)
    _, statuses, _ = forecast_along(states, sensor)
    assert [finding.code for finding in statuses[-1].findings()] == codes
    assert not statuses[10].findings()


def test_the_status_tells_of_learning_and_of_coverage_that_falls_short():
    growing = np.exp(np.clip(np.arange(900) - 400, 0, 40) / 2)
    _, statuses, _ = forecast_along(growing * np.random.default_rng(0).standard_normal(900))
    states = [status.state for status in statuses]
    assert [states[k] for k in (50, 190, 225, -1)] == ["learning", "holding", "short", "holding"]
    assert "49 of 90" in statuses[49].text
    assert "falls short" in statuses[225].text
    assert not statuses[190].text
    assert forecast_along(np.zeros(9), envelope="scenario")[1][-1].state == "off"


@pytest.mark.slow
def test_the_probability_of_crossing_follows_the_calibration():
    states = signal.lfilter(
        [1], [1, -np.exp(-0.25)], np.random.default_rng(0).standard_normal(1600)
    )
    forecasts, *_ = forecast_along(states, bounds={0: (-np.inf, 2.5)})
    spread = np.sqrt(1 + np.exp(-0.5))
    exact = np.maximum(stats.norm.sf(2.5, np.exp(-0.5) * states[::2], spread), states[::2] > 2.5)
    stated = np.array([forecast.crossing_probability for forecast in forecasts])
    assert stated[0] == 0
    assert np.abs(stated - exact)[200:].mean() < 0.03
    assert stated[200:][exact[200:] < 1].mean() > 0.6 * exact[200:][exact[200:] < 1].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logs", "error", "width", "preview"),
    [
        ("virtual_human.csv", 0.135, 0.25, 0.1),
        ("person.csv", 0.295, 0.4, 0.27),
        ("wheel_alone", 0.78, 0.97, None),
        ("slider1", 0.64, 1.27, None),
        ("slider2", 0.195, 0.39, None),
    ],
)
def test_real_logs(shared, logs, error, width, preview):
    """The bounds on errors and widths lie 15 to 20% above what is measured."""

    def scores(*keys):
        trials = holding.real_trials(logs, *keys)
        return np.array([holding.score(s, holding.forecasts_of(game, s)) for game, s in trials])

    found = scores()
    median = holding.Score(*np.median(found, axis=0))
    assert median.error <= error
    assert median.width <= width
    assert found[:, 2].min() >= 0.9
    if preview:
        assert scores("forecast.reference=preview")[0, 0] <= min(preview, median.error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trial", [holding.random_walk, holding.wrong_plant, holding.wrong_mass, holding.changed_cost]
)
def test_coverage_where_the_model_is_wrong(trial):
    setup, samples = trial(100)
    assert holding.score(samples, holding.forecasts_of(setup, samples)).inside >= 0.9


@pytest.mark.slow
def test_ideal_players_keep_their_narrow_envelope():
    assert 0.95 < holding.widening(*holding.ideal(100)) <= 1.2


@pytest.fixture
def replayed(bayesgame, tmp_path):
    """Replays 8 s of the person demo; returns the summary and the rows of forecasts.csv."""
    setup = shipped("person", "simulation.episodes.0.duration=8")
    later = (sample._replace(stamp=sample.stamp + 10**11) for sample in setup.simulate())
    write_samples(tmp_path / "log.csv", setup.mapping, later)

    def run(*options):
        fixed = ["--config", "person", "--out", tmp_path, "--no-report", "--forecasts"]
        status, text = bayesgame("replay", tmp_path / "log.csv", *fixed, *options)
        assert status == 0, text
        rows = list(csv.reader((tmp_path / "log/forecasts.csv").read_text().splitlines()))
        return json.loads((tmp_path / "log/summary.json").read_text())["forecast"], rows

    return run


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["predict", "hold", "preview"])
def test_the_file_of_forecasts_repeats_and_only_a_preview_sees_the_future(replayed, mode):
    options = "--set", f"forecast.reference={mode}"
    _, rows = replayed(*options)
    summary, cut = replayed(*options, "--end", 6)
    assert ",".join(rows[0]) == "time,ahead,signal,mean,lower,upper,envelope_lower,envelope_upper"
    names = ["angle", "rate", "angle_error", "rate_error", "human_torque", "robot_torque"]
    assert [row[:3] for row in rows[1 + 6 * 22 :][:6]] == [["0.2", "0.05", name] for name in names]
    assert len(rows) == 1 + 40 * 21 * 6
    assert (cut == rows[: len(cut)]) == (mode != "preview")
    assert cut[: 20 * 21 * 6] == rows[: 20 * 21 * 6]
    assert summary["calibration"]["reference"] == ("hold" if mode == "hold" else "predict")
    assert summary["calibration"]["state"] in ("learning", "short")


@pytest.mark.slow
def test_calibration_survives_a_checkpoint(replayed, tmp_path):
    first, _ = replayed("--end", 5)
    saved = (tmp_path / "log/checkpoint.npz").rename(tmp_path / "saved.npz")
    summary, resumed = replayed("--start", 5.005, "--resume", saved)
    _, whole = replayed()
    assert first["scored"] + summary["scored"] >= summary["calibration"]["scored"] > 25
    expected, found = (
        np.array([row[3:] for row in rows], float) for rows in (whole[1:], resumed[1:])
    )
    expected = expected[-len(found) :][: 21 * 6]
    found = found[: 21 * 6]
    np.testing.assert_allclose(
        np.ptp(found, axis=1).mean(), np.ptp(expected, axis=1).mean(), rtol=0.2
    )
    other = replayed("--start", 5.005, "--resume", saved, "--set", "forecast.points=11")[0]
    assert other["calibration"]["scored"] <= other["scored"] < 15


def test_a_stored_calibration_opens_and_a_newer_one_is_refused(tmp_path):
    stored = ROOT / "test/stored/checkpoint_v2_forecasts_v1.npz"
    setup = shipped("person", "forecast.points=5")
    engine = setup.engine(lambda *_: None)
    bg.resume(stored, engine.estimator, engine.predictor)
    engine.take(next(setup.simulate()))
    assert (engine.estimator.samples, engine.predictor.standing.scored) == (601, 29)
    np.savez(tmp_path / "newer.npz", **dict(np.load(stored)) | {"forecast.format": 2})
    with pytest.raises(bg.InputError, match="newer release"):
        bg.resume(tmp_path / "newer.npz", engine.estimator, engine.predictor)
