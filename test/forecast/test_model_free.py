"""The baseline for forecasts, against closed forms."""

import numpy as np
import pytest

from bayesgame_ros import load_game
from bayesgame_ros.game.sample import Sample
from benchmarks import model_free

TIMES = np.arange(1500) / 100
HORIZON = 0.05 * np.arange(21)


def samples_of(errors, references):
    """Both players of the wheel push against the error in its angle."""
    return [
        Sample(k * 10**7, e + r, [-e[:1], -2 * e[:1]], r)
        for k, (e, r) in enumerate(zip(errors, references))
    ]


def forecast(samples, start, tuning=model_free.DEFAULT):
    game = load_game("steering_wheel").game
    return model_free.Baseline(game, samples, [samples[start].stamp], HORIZON).means(tuning)[0]


def sines(times):
    angle = np.sin(1.3 * times) + 0.5 * np.sin(3.1 * times)
    rate = 1.3 * np.cos(1.3 * times) + 1.55 * np.cos(3.1 * times)
    return np.column_stack([angle, rate])


def test_an_error_that_follows_sines_keeps_swinging():
    samples = samples_of(0.2 * sines(TIMES - 0.3), sines(TIMES))
    expected = 0.2 * sines(12 + HORIZON - 0.3)
    assert forecast(samples, 1200)[:, -2:] == pytest.approx(expected, abs=0.01)


def test_the_first_step_is_held_and_its_error_decays_like_the_earlier_one():
    references = np.outer(TIMES >= 10, [1.0, 0.0])
    errors = np.outer(np.exp(-(TIMES % 10)), [-1.0, 1.0])
    mean = forecast(samples_of(errors, references), 1000)
    assert mean[:, 0] == pytest.approx(1 - np.exp(-HORIZON), abs=0.01)


@pytest.mark.parametrize("start", [50, 110, 800])
@pytest.mark.parametrize("tuning", model_free.TUNINGS)
def test_nothing_after_the_start_is_used(start, tuning):
    errors = np.random.default_rng(0).standard_normal((len(TIMES), 2))
    references = sines(TIMES) + np.outer(np.arange(len(TIMES)) > start, [5.0, 0.0])
    samples = samples_of(errors, references)
    known = forecast(samples[: start + 1], start, tuning)
    assert forecast(samples, start, tuning) == pytest.approx(known, abs=1e-6)


def test_the_envelope_holds_95_percent_of_independent_misses():
    misses = np.random.default_rng(0).standard_normal((2000, 21, 2))
    widths = model_free.half_widths(misses, 0.2 * np.arange(2000), 1.0)
    inside = (np.abs(misses) <= widths).all(axis=(1, 2))
    assert inside[200:].mean() == pytest.approx(0.95, abs=0.02)
