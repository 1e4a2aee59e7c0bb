"""Formulas, bases, dynamics and the forward solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

import bayesgame_ros as bg
from benchmarks import scenarios
from helpers import shipped

PLANT = bg.linear_dynamics([[0, 1], [-1, -1]], [[[0], [1]]])
DOMAIN = [[-2, 3], [-1, 1]]
BASES = [
    bg.Quadratic(),
    bg.Quadratic(full=False),
    bg.Polynomial(4),
    bg.Legendre(5),
    bg.Radial(3),
    bg.FormulaBasis(["cos(x0 + 1)", "x0*tanh(x1)", "log(2 + x1)", "abs(x0)^3", "max(x0, 0)^3"]),
]


@pytest.mark.parametrize("basis", BASES, ids=repr)
@given(point=st.tuples(st.floats(-2, 3), st.floats(-1, 1)))
def test_gradients_match_finite_differences(basis, point):
    role = bg.Game(PLANT, [bg.Player("one", basis)], DOMAIN).roles[0]
    steps = 1e-6 * np.eye(2)
    slopes = (role.value_features(point + steps) - role.value_features(point - steps)) / 2e-6
    np.testing.assert_allclose(role.value_gradients([point])[0], slopes.T, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_value_bases_are_flat_at_the_origin(basis):
    role = bg.Game(PLANT, [bg.Player("one", basis)], DOMAIN).roles[0]
    assert role.value_features([[0, 0]]).shape == (1, len(role.names[role.value]))
    np.testing.assert_allclose(role.value_features([[0, 0]]), 0, atol=1e-14)
    np.testing.assert_allclose(role.value_gradients([[0, 0]]), 0, atol=1e-14)


@given(x=st.floats(-1e4, 1e4))
def test_compiled_functions_agree_with_numpy(x):
    formulas = ["sin(x0)", "cos(x0)", "atan2(x0, 2) + sign(x0)*sqrt(abs(x0)) - min(x0, -2^2)"]
    dynamics = bg.FormulaDynamics(formulas, [[[1], [1], [1]]])
    game = bg.Game(dynamics, [bg.Player("one")], [[-1, 1]] * 3)
    third = np.arctan2(x, 2) + np.sign(x) * np.sqrt(abs(x)) - min(x, -4)
    np.testing.assert_allclose(
        game.drift_and_input([[x, 0, 0]])[0][0], [np.sin(x), np.cos(x), third], atol=1e-14
    )


@pytest.mark.parametrize(
    "formula",
    [
        "open('made', 'w')",
        "x0.real",
        "x0 if x0 else 1",
        "[x0]",
        "lambda: 1",
        "y",
        "2 x0",
        "sin(x0, 1)",
        "1/0",
        "9^9^9^9",
        "sqrt(-1)",
        "'a'",
        "(" * 500 + "1" + ")" * 500,
        "-" * 300 + "1",
    ],
    ids=lambda formula: formula[:20],
)
def test_anything_but_mathematics_is_refused_with_its_place(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bg.InputError, match=r"dynamics\.f\[1\]"):
        bg.Game(bg.FormulaDynamics(["x1", formula], [[[0], [1]]]), [bg.Player("one")], DOMAIN)
    assert not list(tmp_path.iterdir())


def test_a_huge_basis_is_refused_before_it_is_built():
    plant = bg.linear_dynamics(-np.eye(12), [np.ones((12, 1))])
    with pytest.raises(bg.InputError, match="the limit is 600"):
        bg.Game(plant, [bg.Player("one", bg.Polynomial(20))], [[-1, 1]] * 12)


@pytest.mark.parametrize(("degree", "tolerance"), [(11, 0.03), (21, 0.01)])
def test_collocation_approaches_the_exact_value_functions(degree, tolerance):
    setup = shipped(
        "nonlinear", *(f"players.player{i}.value_basis.degree={degree}" for i in (1, 2))
    )
    x = np.linspace(-4, 4, 801) + 1e-9
    exact = cumulative_trapezoid(scenarios.exact_slopes(np.array([[1.4], [0.5]]), x), x, initial=0)
    for role, weights, truth in zip(setup.game.roles, setup.truth.weights, exact - exact[:, [400]]):
        values = role.value_features(x[:, None]) @ weights[role.value]
        assert np.abs(values - truth).max() < tolerance * np.ptp(truth)
    assert 0 < setup.truth.residual < 3 * tolerance


def test_a_game_that_cannot_be_stabilised_says_so():
    game = bg.Game(bg.linear_dynamics(np.eye(2), [[[0], [1]]]), [bg.Player("one")])
    with pytest.raises(bg.InputError, match="stabilis"):
        bg.solve_game(game, [bg.Cost(np.ones(2), np.eye(1))])


def test_monte_carlo_prior_covers_the_equilibria_of_drawn_costs():
    setup, random = shipped("lq"), np.random.default_rng(1)
    prior, inside = setup.priors[0], []
    for _ in range(30):
        costs = scenarios.draw_costs(scenarios.LQ_MEANS, scenarios.LQ_MEANS, random)
        drawn = [bg.Cost(cost[:4], np.diag([1, cost[4]])) for cost in costs]
        deviation = bg.solve_game(setup.game, drawn).weights[0] - prior.mean
        inside.append(np.abs(deviation) < 2 * np.sqrt(np.diag(prior.covariance)))
    assert 0.88 < np.mean(inside) < 0.995
    np.testing.assert_allclose(prior.mean, shipped("lq_paper").priors[0].mean, atol=1e-8)


def test_simulated_noise_is_seeded_and_of_the_size_asked_for():
    quiet, noisy = shipped("lq_paper"), shipped("lq")
    exact, first, again, other = (
        np.array([s.state for s in setup.simulate(seed)])
        for setup, seed in ((quiet, 0), (noisy, 1), (noisy, 1), (noisy, 2))
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.std(first - exact) == pytest.approx(0.01, rel=0.05)
