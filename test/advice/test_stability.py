"""The test of stability and the best responses, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from bayesgame_ros.advice.best_response import best_responses
from bayesgame_ros.advice.ramp import Ramp
from bayesgame_ros.advice.stability import Laws, Plant, clear_by_small_gain, find_poles
from benchmarks.assisted_wheel import is_stable
from helpers import shipped

seeds = st.integers(0, 2**32 - 1)


def are_stable(plant, laws):
    return find_poles(plant, laws).real.max(axis=1) < 0


def test_a_delayed_integrator_fails_at_a_quarter_turn():
    """ẋ = -k x(t - τ) is stable exactly if k τ < π / 2."""
    plant = Plant(np.zeros((1, 1)), np.ones((1, 1)), errors=1)
    delays = np.array([0.001, 0.05, 0.6] * 2)
    gains = np.pi / 2 / delays * np.repeat([0.999, 1.001], 3)
    laws = Laws(gains[:, None, None], delays[:, None])
    assert are_stable(plant, laws).tolist() == [True] * 3 + [False] * 3


def test_the_wheel_agrees_with_the_exact_delays():
    random = np.random.default_rng(0)
    count = 400
    gains = np.zeros((count, 2, 4))
    gains[:, :, :2] = np.exp(random.uniform(np.log([0.3, 0.02]), np.log([12, 2]), (count, 2, 2)))
    gains[:, 0, 2] = random.uniform(0, 30, count) * (random.random(count) < 0.5)
    delays = random.uniform(0, [0.6, 0.08], (count, 2)) * (random.random((count, 2)) < 0.8)
    expected = [
        is_stable(gain[0, :2], delay[0], gain[1, :2], delay[1], integral=gain[0, 2])
        for gain, delay in zip(gains, delays)
    ]
    assert 100 < sum(expected) < 300
    assert are_stable(Plant.of(shipped("assist").game), Laws(gains, delays)).tolist() == expected


def test_the_small_gain_test_clears_many_loops_and_no_unstable_one():
    random = np.random.default_rng(1)
    plant = Plant.of(shipped("lq").game)
    cleared = unstable = 0
    for _ in range(60):
        a, b = plant.a[:4, :4], plant.b[:4]
        value = linalg.solve_continuous_are(
            a, b, 10 ** random.uniform(-1, 3) * np.eye(4), np.eye(4)
        )
        mean = np.hstack([b.T @ value, np.diag(random.uniform(0, 0.5, 4))])
        spread = 10 ** random.uniform(-2, -0.3)
        gains = mean + spread * np.abs(mean).max() * random.standard_normal((40, 4, 8))
        delays = np.abs(random.uniform(0, 0.3) * (1 + spread * random.standard_normal((40, 4))))
        is_clear = clear_by_small_gain(plant, Laws(gains, delays))
        is_stable_loop = are_stable(plant, Laws(gains, delays))
        assert is_stable_loop[is_clear].all()
        cleared += is_clear.sum()
        unstable += (~is_stable_loop).sum()
    assert min(cleared, unstable) > 100


@given(seeds)
def test_best_responses_are_those_of_scipy(seed):
    random = np.random.default_rng(seed)
    states = random.integers(1, 6)
    inputs = random.integers(1, 4)
    a = 10 ** random.uniform(-1, 1) * random.standard_normal((states, states))
    b = random.standard_normal((states, inputs))
    q = np.array([np.diag(10 ** random.uniform(-2, 3, states)) for _ in range(5)])
    r = np.array([np.diag(10 ** random.uniform(-1, 1, inputs)) for _ in range(5)])
    for gain, own_q, own_r in zip(best_responses(a, b, q, np.linalg.inv(r)), q, r):
        expected = np.linalg.solve(own_r, b.T @ linalg.solve_continuous_are(a, b, own_q, own_r))
        np.testing.assert_allclose(gain, expected, atol=2e-3 * np.abs(expected).max())


def test_a_partner_who_weighs_nothing_does_nothing():
    gains = best_responses(-np.eye(2), np.ones((2, 1)), np.zeros((1, 2, 2)), np.ones((1, 1, 1)))
    assert not gains.any()


@given(st.lists(st.floats(0, 0.7), min_size=1, max_size=12))
def test_the_ramp_turns_a_step_into_a_line_at_any_pace(intervals):
    ramp = Ramp(duration=2.0)
    ramp.advance(np.array([1.0]), elapsed=0.0)
    for time, elapsed in zip(np.cumsum(intervals), intervals):
        assert ramp.advance(np.array([5.0]), elapsed) == pytest.approx(1 + 4 * min(time / 2, 1))
