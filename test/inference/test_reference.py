"""The paper's LQ game against the numbers of the authors' own code."""

import json

import numpy as np
import pytest
from scipy import stats

from bayesgame_ros import regressor, rollouts_needed, solve_riccati, violation_bound
from benchmarks.scenarios import LQ_MEANS, A, B
from helpers import fed, reference_samples, shipped


@pytest.fixture(scope="module")
def expected(shared):
    return json.loads((shared / "reference/lq_expected.json").read_text())


@pytest.mark.parametrize("costs", ["nominal", "true"])
def test_nash_solution(expected, costs):
    q = expected[costs].get("Q_diagonal", LQ_MEANS[:, :4])
    r = expected[costs].get("R_diagonal", [[1, 1], [1, 0.5]])
    values, gains = solve_riccati(A, np.hsplit(B, 2), list(map(np.diag, q)), list(map(np.diag, r)))
    np.testing.assert_allclose(values, expected[costs]["P"], rtol=0, atol=1e-7)
    np.testing.assert_allclose(gains, expected[costs]["K"], rtol=0, atol=1e-7)


@pytest.mark.parametrize("player", [0, 1])
def test_regressor(expected, shared, player):
    first = reference_samples(shared)[0]
    rows, target = regressor(shipped("lq_paper").game, player, first.state, np.ravel(first.inputs))
    np.testing.assert_allclose(
        rows, expected["first_sample"][player]["regressor"], rtol=0, atol=1e-7
    )
    np.testing.assert_allclose(
        target, expected["first_sample"][player]["target"], rtol=0, atol=1e-7
    )


@pytest.mark.parametrize("count", [1, 30, 600, 1800])
def test_posteriors(expected, shared, count):
    estimator = fed(shipped("lq_paper").estimator(), reference_samples(shared)[:count])
    for posterior, truth in zip(estimator.posteriors, expected["posterior_after"][str(count)]):
        np.testing.assert_allclose(posterior.mean, truth["mean"], rtol=0, atol=1e-7)
        np.testing.assert_allclose(posterior.covariance, truth["covariance"], rtol=0, atol=1e-7)


def test_simulation_repeats_the_reference_run(shared):
    ours, theirs = list(shipped("lq_paper").simulate()), reference_samples(shared)
    assert [sample.stamp for sample in ours] == [sample.stamp for sample in theirs]
    np.testing.assert_allclose([s.state for s in ours], [s.state for s in theirs], atol=1e-5)


def test_scenario_bound_in_both_directions():
    assert round(violation_bound(10_000, 480, 0.01), 4) == 0.0531
    assert rollouts_needed(0.0531, 1, 0.01) == 85
    needed = rollouts_needed(0.0531, 480, 0.01)
    assert stats.binom.cdf(479, needed, 0.0531) <= 0.01 < stats.binom.cdf(479, needed - 1, 0.0531)


@pytest.mark.slow
def test_paper_command(bayesgame, tmp_path):
    status, text = bayesgame("paper", "--out", tmp_path)
    assert status == 0
    assert "ε = 0.0531 for N = 10000, d = 480" in text
    assert text.count("ε") == 1
    assert len([file for file in tmp_path.glob("*.png") if file.stat().st_size > 20_000]) == 4
