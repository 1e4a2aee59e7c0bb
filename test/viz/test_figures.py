"""The still pictures, and the parts of the report that are more than drawing."""

import pytest

from bayesgame_ros.viz import dashboard
from bayesgame_ros.viz.history import Thinned
from bayesgame_ros.viz.report.html_report import check_coverage
from benchmarks.forecasts import snapshot_after
from helpers import shipped


def test_pages_are_drawn_without_qt_too():
    setup = shipped("lq")
    posteriors = snapshot_after(setup, 300).posteriors
    scene = dashboard.Scene(setup, moments=[], posteriors=posteriors, samples=[], forecasts=[])
    assert dashboard.render(scene, "Value", 400, 300).std() > 10


@pytest.mark.parametrize("count", [1, 10, 11, 12, 21, 100_000])
def test_histories_are_bounded_and_keep_both_ends(count):
    for capacity in (9, 10):
        thinned = Thinned(capacity)
        for item in range(count):
            thinned.add(item)
        assert len(thinned.items) <= capacity + 1
        assert thinned.items[0] == 0
        assert thinned.items[-1] == count - 1
        assert thinned.items == sorted(set(thinned.items))


@pytest.mark.parametrize(
    ("scored", "held", "codes"),
    [
        (0, 0.0, []),
        (100, 0.96, []),
        (100, 0.91, ["log_coverage_marginal"]),  # P(91 or fewer) = 0.063.
        (100, 0.90, ["log_coverage_short"]),  # P(90 or fewer) = 0.028.
    ],
)
def test_the_report_tells_a_clear_shortfall_from_chance(scored, held, codes):
    forecast = {"scored": scored, "realised_coverage": held, "epsilon": 0.05}
    assert [finding.code for finding in check_coverage(forecast)] == codes
