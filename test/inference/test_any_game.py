"""Costs are recovered in games beyond the paper's LQ one, however they are written."""

import itertools

import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import cumulative_trapezoid, solve_ivp

import bayesgame_ros as bg
from benchmarks import scenarios
from helpers import fed, shipped

METHODS = pytest.mark.parametrize("method", ["noise_aware", "paper"])
A = np.array([[0, 1, 0], [-1, -0.2, 1], [0.5, 0, -0.5]])


def best_responses(b, q, r):
    gains = [np.zeros((each.shape[1], 3)) for each in b]
    for _, i in itertools.product(range(100), range(len(b))):
        others = sum(b[j] @ gains[j] for j in range(len(b)) if j != i)
        gains[i] = np.linalg.solve(
            r[i], b[i].T @ linalg.solve_continuous_are(A - others, b[i], q[i], r[i])
        )
    return gains


def trials(flow, policies, starts):
    times = np.arange(300) / 100
    for k, start in enumerate(starts):
        states = solve_ivp(lambda _, x: flow(x), (0, 3), start, t_eval=times, rtol=1e-9).y.T
        for t, x in zip(times + 4 * k, states):
            yield bg.Sample(round(t * 1e9), x, [policy(x) for policy in policies])


def learn(game, beliefs, samples, method):
    noise = {role.name: 1e-6 * np.eye(1 + role.input_size) for role in game.roles}
    priors = bg.monte_carlo_priors(game, beliefs, draws=30)
    return fed(bg.Estimator(game, priors, bg.EstimatorOptions(method, noise=noise)), samples)


def linear_case(b, q, r, players, beliefs, method):
    gains = best_responses(b, q, r)
    closed = A - np.hstack(b) @ np.vstack(gains)
    samples = trials(closed.__matmul__, [(-k).__matmul__ for k in gains], 2 * np.eye(3) - 0.5)
    return learn(bg.Game(bg.linear_dynamics(A, b), players), beliefs, samples, method), gains


@METHODS
def test_three_players_with_unequal_inputs(method):
    b = [np.array([[0.0], [1], [0]]), np.array([[1.0, 0], [0, 0.3], [0.2, 1]]), np.eye(3) + 0.2]
    q = [np.diag(each) for each in ([3.0, 1, 2], [1.0, 2, 0.5], [2.0, 0.7, 1.5])]
    r = [np.eye(1), np.diag([2.5, 0.8]), np.diag([1, 2, 0.6])]
    players = [bg.Player("a"), bg.Player("b", r00=2.5), bg.Player("c")]
    beliefs = [bg.Belief(np.full(size, 1.5), np.ones(size)) for size in (3, 4, 5)]
    estimator, gains = linear_case(b, q, r, players, beliefs, method)
    for i, posterior in enumerate(estimator.posteriors):
        np.testing.assert_allclose(
            posterior.mean[6:], [*np.diag(q[i]), *np.diag(r[i])[1:]], rtol=0.01
        )
        np.testing.assert_allclose(bg.gain(estimator.game, posterior).mean, gains[i], atol=2e-3)


@METHODS
def test_one_player_with_a_full_r(method):
    b, r = [np.array([[1.0, 0], [0, 0.3], [0.2, 1]])], [np.array([[1, 0.4], [0.4, 1.5]])]
    belief = bg.Belief(np.array([2, 2, 2, 0, 1.0]), np.array([1, 1, 1, 0.4, 1]))
    players = [bg.Player("one", full_r=True)]
    estimator, _ = linear_case(b, [np.diag([3.0, 1, 2])], r, players, [belief], method)
    assert estimator.posteriors[0].names[-2:] == ("R[0,1]", "R[1,1]")
    np.testing.assert_allclose(estimator.posteriors[0].mean[6:], [3, 1, 2, 0.4, 1.5], rtol=0.01)


class ClosedForm:
    """V = x0²/2 + x1² solves both HJB equations for Q_i = x0² + 2 x1² + (g_j x1)², j the other."""

    states = 2

    def drift(self, x):
        g1, g2 = np.cos(2 * x[0]) + 2, np.sin(x[0]) + 2
        return [x[1] - x[0], -x[0] / 2 - x[1] + x[1] * (g1**2 + g2**2) / 2]

    def input_matrices(self, x):
        return [[[0], [np.cos(2 * x[0]) + 2]], [[0], [np.sin(x[0]) + 2]]]


CLOSED_FORM = bg.FormulaDynamics(
    ["x1 - x0", "-x0/2 - x1 + x1*((cos(2*x0) + two)^2 + (sin(x0) + two)^2)/2"],
    [[[0], ["cos(2*x0) + two"]], [[0], ["sin(x0) + two"]]],
    {"two": 2},
)


@METHODS
@pytest.mark.parametrize("dynamics", [CLOSED_FORM, ClosedForm()], ids=["formulas", "object"])
def test_nonlinear_game_with_values_in_closed_form(dynamics, method):
    plant = ClosedForm()
    policies = [lambda x, i=i: -np.ravel(plant.input_matrices(x)[i][1]) * x[1] for i in (0, 1)]

    def flow(x):
        pushes = (np.ravel(g) * policy(x) for g, policy in zip(plant.input_matrices(x), policies))
        return plant.drift(x) + sum(pushes)

    terms = ["x0^2", "x1^2", "x1^2*(sin(x0) + 2)^2", "x1^2*(cos(2*x0) + 2)^2"]
    players = [
        bg.Player(name, cost_basis=bg.FormulaBasis([*terms[:2], terms[2 + i]]))
        for i, name in enumerate("ab")
    ]
    game = bg.Game(dynamics, players, [[-2, 2], [-2, 2]])
    belief = bg.Belief(np.array([1.5, 1.5, 0.7]), np.array([0.5, 0.5, 0.3]))
    starts = [[1.8, -1.5], [-1.5, 1.8], [1, 1.9], [-1.9, -1]]
    estimator = learn(game, [belief, belief], trials(flow, policies, starts), method)
    for posterior in estimator.posteriors:
        np.testing.assert_allclose(posterior.mean, [0.5, 0, 1, 1, 2, 1], atol=0.02)
    point = np.array([[1.0, -0.5]])
    assert bg.value_function(game, posterior, point).mean == pytest.approx(0.75, abs=0.01)
    assert bg.policy(game, posterior, point).mean[0] == pytest.approx(
        policies[1](point[0]), abs=0.01
    )
    forecast = bg.Forecaster(game, bg.ForecastOptions(points=5), seed=0).forecast(
        estimator.snapshot()
    )
    assert forecast.certificate == "calibrated"


@METHODS
def test_lq_game_as_formulas_equals_its_matrix_form(method):
    formulas = "dynamics={f: [x1 - x2, x0 + 2*x2 + x3, x3 - 2*x1, (2*x1 - 2*x3)/2]}"
    setups = [shipped("lq", f"estimator.method={method}", *more) for more in ([], [formulas])]
    matrices, written = (fed(setup.estimator(), setups[0].simulate()) for setup in setups)
    for one, other in zip(matrices.posteriors, written.posteriors):
        np.testing.assert_allclose(one.mean, other.mean, atol=1e-7)
        np.testing.assert_allclose(one.covariance, other.covariance, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "tolerance"), [(11, 0.05), (21, 0.01)])
@pytest.mark.parametrize("costs", [[1.4, 0.5], [0.6, 0.9], [2.0, 0.08]])
def test_papers_nonlinear_game_from_its_exact_solution(costs, degree, tolerance):
    setup = shipped(
        "nonlinear", *(f"players.player{i}.value_basis.degree={degree}" for i in (1, 2))
    )
    costs, x = np.c_[costs], np.linspace(-4, 4, 801) + 1e-9
    samples = scenarios.nonlinear_run(costs, scenarios.Sensors(), np.random.default_rng(0))
    exact = cumulative_trapezoid(scenarios.exact_slopes(costs, x), x, initial=0)
    for posterior, q, truth in zip(fed(setup.estimator(), samples).posteriors, costs, exact):
        value = bg.value_function(setup.game, posterior, x)
        assert posterior.mean[-1] == pytest.approx(q[0], rel=0.05)
        assert bg.state_cost(setup.game, posterior, [2]).mean == pytest.approx(4 * q, rel=0.05)
        assert np.abs(value.mean - truth + truth[400]).max() < tolerance * np.ptp(truth)
        assert bg.value_function(setup.game, posterior, [-5, 5]).std.min() > value.std.max()


@pytest.mark.slow
def test_a_nonlinear_game_of_four_states_from_four_trajectories():
    starts = [1, -1, 1, 1], [-1, -1, 1, -1], [1, 1, 1, -1], [-1, 1, 1, 1]
    setup = shipped(
        "lq",
        "dynamics={f: [x1 - x2, sin(x0) + 2*x2 + x3, x3 - 2*x1, x1 - x3 - 0.1*x3^3]}",
        f"domain={[[-2, 2]] * 4}",
        "estimator.prior_draws=20",
        f"simulation.episodes={[{'duration': 4, 'start': start} for start in starts]}",
        *(f"players.player{i}.value_basis={{kind: polynomial, degree: 4}}" for i in (1, 2)),
    )
    posterior = fed(setup.estimator(), setup.simulate()).posteriors[1]
    np.testing.assert_allclose(posterior.mean[-5:], [0.7, 1.1, 1.5, 2.8, 0.35], rtol=0.15)


def test_a_state_outside_the_domain_warns():
    estimator = shipped("nonlinear").estimator()
    with pytest.warns(bg.OutsideDomainWarning):
        estimator.update(bg.Sample(0, [6.0], [[0.0], [0.0]]))
    assert any("domain" in sentence for sentence in estimator.warnings()["player1"])


def test_query_uncertainty_matches_that_of_draws():
    setup = shipped("lq")
    posterior, role = fed(setup.estimator(), setup.simulate()).posteriors[0], setup.game.roles[0]
    draws = np.random.default_rng(0).multivariate_normal(posterior.mean, posterior.covariance, 1000)
    gains = [setup.game.policy(role, draw, np.eye(4)).T for draw in draws]
    np.testing.assert_allclose(bg.gain(setup.game, posterior).std, np.std(gains, axis=0), rtol=0.1)
    spread = bg.state_cost(setup.game, posterior, [1, 2, 0, 0]).std
    assert spread == pytest.approx(np.std(draws[:, 10] + 4 * draws[:, 11]), rel=0.1)


@METHODS
@pytest.mark.parametrize("source", ["measured", "difference"])
def test_observed_motion_mends_a_wrong_model_across_steps_gaps_and_uneven_stamps(source, method):
    truth = shipped("lq_paper", "simulation.rate=500")
    keep = np.random.default_rng(0).random(9000) < 0.8
    keep[3100:3300] = False
    samples = list(itertools.compress(truth.simulate(), keep))
    wrong = ["dynamics.A.3.3=-1.3", f"estimator.method={method}", "signals.derivative=derivative"]
    wrong += [f"players.player{i}.noise_covariance=1e-3" for i in (1, 2)]

    def error(derivative):
        posteriors = fed(
            shipped("lq", *wrong, f"estimator.derivative={derivative}").estimator(), samples
        ).posteriors
        return max(
            np.abs(p.mean[10:] / w[10:] - 1).max() for p, w in zip(posteriors, truth.truth.weights)
        )

    assert error(source) < 0.02
    assert error("model") > 0.1


def test_angles_wrap():
    setup = shipped(
        "lq_paper",
        "states=[{name: turn, angle: true}, a, b, c]",
        "simulation.episodes=[{duration: 1, start: [4, 1, 0, 0], reference: [3, 0, 0, 0]}]",
    )
    wrapped = list(setup.simulate())
    assert wrapped[0].state[0] == pytest.approx(4 - 2 * np.pi)
    plain = [s._replace(state=[s.state[0] % (2 * np.pi), *s.state[1:]]) for s in wrapped]
    one, other = fed(setup.estimator(), wrapped), fed(shipped("lq_paper").estimator(), plain)
    np.testing.assert_allclose(one.posteriors[0].mean, other.posteriors[0].mean, atol=1e-9)
