"""The markers and the window."""

import numpy as np
import pytest

from bayesgame_ros.viz.history import Thinned
from benchmarks.forecasts import snapshot_after
from support import shipped, unavailable


def check_as_rviz_does(array):
    """The conditions under which RViz 2's marker displays report an error or a warning."""
    first, *markers = array.markers
    assert first.action == first.DELETEALL
    assert len({(marker.ns, marker.id) for marker in array.markers}) == len(array.markers)
    for marker in markers:
        q, count = marker.pose.orientation, len(marker.points)
        triples = [(p.x, p.y, p.z) for p in (marker.scale, marker.pose.position, *marker.points)]
        assert np.isfinite(triples).all()
        assert (marker.header.frame_id, q.x**2 + q.y**2 + q.z**2 + q.w**2) == ("map", 1)
        assert marker.color.a > 0
        assert marker.lifetime.sec > 0
        scale = triples[0]
        assert {
            marker.ARROW: count == 2 and min(scale[:2]) > 0 and len(set(triples[2:])) == 2,
            marker.CUBE: count == 0 and min(scale) > 0,
            marker.LINE_STRIP: count >= 2 and scale[0] > 0,
            marker.LINE_LIST: count >= 2 and count % 2 == 0 and scale[0] > 0,
            marker.TRIANGLE_LIST: count >= 3 and count % 3 == 0 and min(scale) > 0,
            marker.TEXT_VIEW_FACING: bool(marker.text.strip()) and scale[2] > 0,
        }[marker.type]


@pytest.mark.parametrize("samples", [1, 800])
@pytest.mark.parametrize(
    "game",
    [
        ["planar"],
        ["lq"],
        ["nonlinear"],
        ["lq", "view.positions=[x0, x1, x3]"],
        ["lq", "view.positions=x2"],
    ],
    ids=str,
)
def test_markers(messages, game, samples):
    from bayesgame_ros.viz import markers

    setup = shipped(*game)
    snapshot = snapshot_after(setup, samples)
    forecast = setup.forecaster(seed=0).forecast(snapshot)
    array = markers.draw(setup, forecast, snapshot.posteriors, 2.0)
    check_as_rviz_does(array)
    wanted = {
        "mean",
        "band",
        "envelope",
        "costs",
        *(f"input {role.name}" for role in setup.game.roles),
    }
    assert wanted <= {marker.ns for marker in array.markers}
    poses = markers.mean_path(setup, forecast).poses
    expected = forecast.mean[:, setup.positions[0]] if setup.positions else 0.75 * forecast.times
    np.testing.assert_allclose([pose.pose.position.x for pose in poses], expected)


@pytest.mark.parametrize("count", [1, 10, 11, 12, 21, 100_000])
def test_histories_are_bounded_and_keep_both_ends(count):
    for capacity in (9, 10):
        thinned = Thinned(capacity)
        for k in range(count):
            thinned.add(k)
        assert len(thinned.items) <= capacity + 1
        assert (thinned.items[0], thinned.items[-1]) == (0, count - 1)
        assert thinned.items == sorted(set(thinned.items))


def test_the_window_and_the_markers_fed_by_the_real_node(graph):
    from nav_msgs.msg import Path
    from visualization_msgs.msg import MarkerArray

    from bayesgame_ros import InputError

    try:
        from bayesgame_ros.viz.window import PAGES, QtWidgets, Window
    except InputError as error:
        unavailable(str(error))
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])

    def until(condition):
        graph.until(lambda: application.processEvents() or condition())

    arrays, paths = (
        graph.collect(MarkerArray, "bayesgame/markers"),
        graph.collect(Path, "bayesgame/path"),
    )
    graph.start(config="planar")
    graph.start("robot", config="planar", loop=True)
    window = Window()
    window.restore({"page": "Value"}.get)
    window.resize(1000, 600)
    window.show()
    try:
        until(lambda: window.watcher.forecasts and len(window.watcher.history.moments) > 20)
        assert window.settings() == {"estimator": "/bayesgame", "page": "Value"}
        for page in range(len(PAGES)):
            window.pages.setCurrentIndex(page)
            until(lambda frames=window.frames: window.frames >= frames + 2)
            image = window.picture.grab().toImage()
            colours = {
                image.pixel(x, y)
                for x in range(0, image.width(), 3)
                for y in range(0, image.height(), 3)
            }
            assert len(colours) > 300
        until(lambda: "No warnings" in window.warnings.text())
        window.pause.click()
        until(lambda: "Paused" in window.status.text())
        window.reset.click()
        until(
            lambda: (
                window.status.text().startswith("0 samples")
                and "not yet excited" in window.warnings.text()
            )
        )
    finally:
        window.shutdown()
    check_as_rviz_does(arrays[0])
    assert len(paths[0].poses) == 41
