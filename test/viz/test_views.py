"""The markers and the window."""

import numpy as np
import pytest

from bayesgame_ros.viz.history import Thinned
from benchmarks.forecasts import snapshot_after
from helpers import shipped, unavailable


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
            marker.TEXT_VIEW_FACING: marker.text.strip() and marker.text.isascii() and scale[2] > 0,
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


def test_the_scene_follows_the_workspace(messages):
    from bayesgame_ros.nodes.rviz import markers

    def drawn(*keys):
        setup, made = shipped("planar", "simulation.rate=100", *keys), []
        engine = setup.engine(lambda forecast, coverage: made.append(forecast), seed=0)
        for sample in list(setup.simulate())[:341]:
            engine.take(sample)
        array = markers.draw_last(setup, engine.predictor, made[-1], 2.0)
        check_as_rviz_does(array)
        return {marker.ns: marker for marker in reversed(array.markers)}, sample

    def corners(marker):
        return np.array([(point.x, point.y) for point in marker.points])

    (shown, last), (large, _) = drawn(), drawn("forecast.bounds={x: [0, 14], y: [-7, 7]}")
    np.testing.assert_allclose(corners(shown["goal"])[1:].mean(axis=0), [-0.4, 0.5])
    np.testing.assert_allclose(corners(shown["system"])[1:].mean(axis=0), last.state[:2], atol=1e-3)
    np.testing.assert_allclose(corners(shown["path"])[0], [-0.3, -0.4], atol=0.02)
    np.testing.assert_allclose(np.abs(corners(shown["bounds"])), 0.7)
    assert large["mean"].scale.x == pytest.approx(10 * shown["mean"].scale.x)
    assert large["costs"].pose.position.x == pytest.approx(7 + 10 * shown["costs"].pose.position.x)


def test_each_past_forecast_is_marked_as_the_node_scored_it(graph):
    from bayesgame_ros import msg
    from bayesgame_ros.io.results import fill_forecast
    from bayesgame_ros.nodes.support.runtime import pack
    from bayesgame_ros.nodes.topics import watcher

    setup, view = (
        shipped("planar", "simulation.rate=100"),
        watcher.Watcher(),
    )

    def tell(forecast, coverage):
        fill_forecast(message := msg.Forecast(), forecast, coverage, list("abcdefgh"), pack)
        view._on_forecast(message)

    engine = setup.engine(tell, seed=0)
    for sample in setup.simulate():
        engine.take(sample)
    view.close()
    coverage, verdicts = engine.predictor.coverage, list(view.verdicts.values())
    assert verdicts.count(watcher.HELD) == coverage.inside > 0
    assert verdicts.count(watcher.MISSED) == coverage.scored - coverage.inside > 0
    for stamp, verdict in view.verdicts.items():  # The goal steps every 3 s.
        assert (verdict == watcher.UNSCORED) == (stamp % 3e9 >= 1e9)


def test_pages_are_drawn_without_qt_too():
    from bayesgame_ros.viz import dashboard

    setup = shipped("lq")
    scene = dashboard.Scene(setup, [], snapshot_after(setup, 300).posteriors, [], [])
    assert dashboard.render(scene, "Value", 400, 300).std() > 10


@pytest.mark.parametrize("count", [1, 10, 11, 12, 21, 100_000])
def test_histories_are_bounded_and_keep_both_ends(count):
    for capacity in (9, 10):
        thinned = Thinned(capacity)
        for k in range(count):
            thinned.add(k)
        assert len(thinned.items) <= capacity + 1
        assert (thinned.items[0], thinned.items[-1]) == (0, count - 1)
        assert thinned.items == sorted(set(thinned.items))


@pytest.mark.slow
def test_the_window_and_the_markers_fed_by_the_real_node(graph):
    from nav_msgs.msg import Path
    from visualization_msgs.msg import MarkerArray

    from bayesgame_ros import InputError

    try:
        from bayesgame_ros.viz.qt.window import PAGES, QtWidgets, Window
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
    assert window.settings()["page"] == "Costs"
    window.restore({"page": "Value"}.get)
    window.resize(600, 470)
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
            assert len(colours) > 100
        assert (window.width(), window.height()) == (600, 470)
        assert window.pages.tabRect(len(PAGES) - 1).right() < window.pages.width()
        table = window.picture.widget(0).table
        names = [table.item(row, 0).text() for row in range(table.rowCount())]
        assert (names[0], names[-3:]) == ("x²  Q[0,0]", ["delay", "feedforward", "offset"])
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
    graph.until(lambda: arrays and paths)
    check_as_rviz_does(arrays[0])
    assert len(paths[0].poses) == 41
