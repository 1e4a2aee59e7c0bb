"""The simulation, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import bayesgame_ros as bg
from helpers import shipped

RATE = 100


def states_of(samples):
    return np.array([sample.state for sample in samples])


def test_ideal_players_follow_the_matrix_exponential():
    setup = shipped("lq")
    game = setup.game
    a, b = game.matrices
    policies = [
        game.policy(role, weights, np.eye(game.states)).T
        for role, weights in zip(game.roles, setup.truth.weights)
    ]
    closed_loop = a + b @ np.vstack(policies)
    start = np.array([1.0, -2.0, 0.5, 0.0])

    samples = bg.simulate(game, setup.truth.weights, [bg.Episode(2.0, start=start)], RATE)

    expected = [expm(closed_loop * k / RATE) @ start for k in range(2 * RATE)]
    np.testing.assert_allclose(states_of(samples), expected, atol=1e-7)


def test_an_input_is_the_delayed_policy_plus_the_linear_habits_within_the_limits():
    game = bg.Game(bg.linear_dynamics([[0]], [[[2]]]), [bg.Player("one")])
    weights = bg.solve_game(game, [bg.Cost(q=np.ones(1), r=np.eye(1))]).weights
    habits = bg.Habits(delay=0.1, feedforward=0.7, offset=0.05, limits=[-0.4, 0.6])
    waves = bg.Waves(frequencies=np.array([3.0]), phasors=np.array([[0.5]]))

    samples = list(
        bg.simulate(game, weights, [bg.Episode(3.0)], RATE, habits={"one": habits}, waves=waves)
    )

    indices = np.arange(len(samples))
    errors = np.array([sample.state - sample.reference for sample in samples])
    seen = errors[np.maximum(indices - round(0.1 * RATE), 0)]
    need = waves.at(indices / RATE, order=1) / 2
    unclipped = game.policy(game.roles[0], weights[0], seen) + 0.7 * need + 0.05
    assert unclipped.min() < -0.4
    inputs = [sample.inputs[0] for sample in samples]
    np.testing.assert_allclose(inputs, np.clip(unclipped, -0.4, 0.6), atol=1e-9)


def test_simulated_noise_is_seeded_and_of_the_size_asked_for():
    exact = states_of(shipped("lq_paper").simulate(seed=0))
    first, again, other = (states_of(shipped("lq").simulate(seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.std(first - exact) == pytest.approx(0.01, rel=0.05)
