"""The estimator's node in a process of its own, over real DDS."""

import itertools
import random
import signal
import time

import numpy as np
import pytest

import bayesgame_ros as bg
from bayesgame_ros.io.logs import Samples, open_log
from bayesgame_ros.io.messages.encoding import Encoder, set_stamp
from bayesgame_ros.io.messages.fields import header_stamp
from helpers import fed, reference_samples, shipped, stamped

pytestmark = pytest.mark.usefixtures("messages")


def encoded(setup, samples, shift=0):
    moved = (sample._replace(stamp=sample.stamp + shift) for sample in samples)
    return list(Encoder(setup.mapping, setup.file.simulation.topic_rates).messages(moved))


def reached(posteriors, count):
    return lambda: posteriors[-1].samples == count


def shows(posteriors, expected):
    """The node's last solve may end after its last sample."""
    return lambda: list(posteriors[-1].mean) == pytest.approx(expected.mean, rel=1e-9)


@pytest.mark.slow
def test_published_posteriors_equal_the_offline_ones_while_forecasts_arrive(graph, shared):
    from bayesgame_ros import msg

    setup, samples = shipped("lq_paper"), reference_samples(shared)
    node = graph.start(config="lq_paper", **{"forecast.rate": 10})
    posteriors, forecasts = (
        graph.posteriors("player1"),
        graph.collect(msg.Forecast, "bayesgame/forecast"),
    )
    publishers = graph.publishers(setup)
    for end in (600, 1200, 1800):  # However many a busy node skips, each part gets a forecast.
        began = graph.node.get_clock().now().nanoseconds
        graph.send(publishers, encoded(setup, samples[end - 600 : end]), speed=4)
        graph.until(reached(posteriors, end))
        graph.until(lambda began=began: forecasts and header_stamp(forecasts[-1]) > began)
    published, offline = {message.samples: message for message in posteriors}, setup.estimator()
    for sample in samples:
        offline.update(sample)
        message, expected = published[offline.samples], offline.posteriors[0]
        np.testing.assert_allclose(message.mean, expected.mean, atol=1e-9)
        np.testing.assert_allclose(message.covariance, expected.covariance.ravel(), atol=1e-9)
    assert tuple(message.names) == expected.names
    assert len({(f.posterior_stamp.sec, f.posterior_stamp.nanosec) for f in forecasts}) >= 3
    last = forecasts[-1]
    assert (round(last.epsilon, 4), last.beta, last.rollouts) == (0.0531, 0.01, 10_000)
    assert (last.certificate, last.certified) == ("scenario", ["x0", "x1", "x2", "x3"])
    node.send_signal(signal.SIGINT)
    assert node.wait(30) == 0
    assert "Traceback" not in graph.log()


@pytest.mark.slow
def test_habits_are_published_as_the_library_finds_them_and_reset_with_it(graph):
    from bayesgame_ros import msg
    from bayesgame_ros.nodes.support.runtime import latched

    keys = ["simulation.episodes.0.duration=12", "simulation.motor_noise=0.005"]
    keys += stamped(shipped("person"))  # So that the times are not those of the arrivals.
    setup = shipped("person", *keys)
    graph.start(config="person", overrides=";".join(keys))
    habits = graph.collect(msg.Habits, "bayesgame/habits/human", latched())
    graph.send(graph.publishers(setup), encoded(setup, setup.simulate(), 10**9), speed=2)
    expected = fed(setup.estimator(), setup.simulate()).habits["human"]
    graph.until(lambda: habits and habits[-1].samples == 1200)
    graph.until(lambda: habits[-1].delay == pytest.approx(expected.delay.mean))  # The last solve.
    last = habits[-1]
    assert last.feedforward[0] == pytest.approx(expected.feedforward.mean[0])
    assert last.offset[0] == pytest.approx(0.15, abs=0.02)
    assert last.delay_probability > 0.5
    assert float(graph.status("player human")[1]["feedforward"]) == pytest.approx(0.6, abs=0.05)
    assert graph.call("reset").success
    graph.until(lambda: habits[-1].samples == 0)
    assert habits[-1].delay == habits[-1].feedforward[0] == 0 < habits[-1].delay_std


def test_broken_samples_are_dropped_counted_and_warned_of_once(graph):
    from std_msgs.msg import Float64MultiArray

    setup = shipped("lq_paper")
    samples, node = list(setup.simulate())[:60], graph.start(config="lq_paper")
    posteriors, messages = graph.posteriors("player2"), encoded(setup, samples)
    faults = {
        10: ("state", [np.nan] * 4),
        20: ("u1", [np.inf, 0.0]),
        30: ("u2", [1.0]),
        40: ("state", []),
    }
    for k, (topic, stamp, _) in enumerate(messages):
        if faults.get(k // 4, [None])[0] == topic:
            messages[k] = topic, stamp, Float64MultiArray(data=faults[k // 4][1])
    graph.send(graph.publishers(setup), messages)
    graph.until(reached(posteriors, 56))
    good = [sample for k, sample in enumerate(samples) if k not in faults]
    np.testing.assert_allclose(
        posteriors[-1].mean, fed(setup.estimator(), good).posteriors[1].mean, atol=1e-9
    )
    values = graph.accounted(60)[1]
    assert (values["dropped: not finite"], values["dropped: wrong length"]) == ("2", "2")
    assert graph.log().count("Dropped a sample") == 1
    assert node.poll() is None


@pytest.fixture
def wheel_log(shared, tmp_path):
    """The file and the samples of the steering wheel's log, until the virtual human lets go."""
    header, *lines = (shared / "steering_wheel/virtual_human.csv").read_text().splitlines()
    held = [line for line in lines if 1 <= float(line.split(",")[0]) <= 32.5]
    log = tmp_path / "wheel.csv"
    log.write_text("\n".join([header, *held]))
    with open_log(log) as opened:
        return log, list(Samples(opened, shipped("steering_wheel").mapping))


@pytest.mark.slow
def test_the_steering_wheel_log_on_topics_gives_the_replays_answer(graph, wheel_log):
    setup, (_, samples) = shipped("steering_wheel"), wheel_log
    node = graph.start_here(config="steering_wheel", use_sim_time=True, **{"forecast.rate": 0})
    live = graph.send_in_step(node, setup, encoded(setup, samples))
    for found, expected in zip(live.posteriors, fed(setup.estimator(), samples).posteriors):
        assert (found.samples, found.stamp) == (expected.samples, expected.stamp)
        np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-9)


@pytest.mark.slow
def test_a_backlog_without_stamps_keeps_its_times(graph, wheel_log):
    """The node is served in one long turn, which a last message ends."""
    from rosgraph_msgs.msg import Clock
    from std_msgs.msg import Empty

    from bayesgame_ros.nodes.support.spinning import serve_subscriptions

    def end_turn(message):
        raise EOFError

    setup, samples = shipped("steering_wheel"), wheel_log[1][:400]
    node = graph.start_here(config="steering_wheel", use_sim_time=True, **{"forecast.rate": 0})
    publishers, clock = graph.advertise(setup), graph.node.create_publisher(Clock, "/clock", 1)
    node.create_subscription(Empty, "end", end_turn, 1)
    end = graph.node.create_publisher(Empty, "end", 1)
    graph.until(lambda: all(p.get_subscription_count() for p in (clock, end, *publishers.values())))
    for stamp, messages in itertools.groupby(encoded(setup, samples), lambda message: message[1]):
        tick = Clock()
        set_stamp(tick.clock, stamp)
        clock.publish(tick)
        for topic, _, data in messages:
            publishers[topic].publish(data)
    end.publish(Empty())

    with pytest.raises(EOFError):
        serve_subscriptions(node, time.monotonic_ns() + 120 * 10**9)
    node.pipeline.aligner.flush()
    live = node.pipeline.estimator
    live.settle()
    for found, expected in zip(live.posteriors, fed(setup.estimator(), samples).posteriors):
        np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-9)


@pytest.mark.slow
def test_a_played_log_gives_the_librarys_answer_for_the_samples_as_they_came(graph, wheel_log):
    """These topics have no stamps, so a message is timed by /clock when the node gets to it.

    DDS may lose a tick, and a backlog is not in strict order where a turn of the node's loop ends.
    Such a sample gets a neighbouring tick, so the library is given the samples that the node made.
    """
    from bayesgame_ros import msg
    from bayesgame_ros.nodes.topics.reading import read_sample

    setup, (log, samples) = shipped("steering_wheel"), wheel_log
    relayed = graph.collect(msg.Sample, "bayesgame/sample", 5000)
    graph.start(config="steering_wheel", use_sim_time=True)
    posteriors = [graph.posteriors(player) for player in ("human", "robot")]
    graph.play(log, "--config", "steering_wheel", "--speed", "3")
    used = int(graph.accounted(len(samples))[1]["samples used"])
    assert used >= 0.99 * len(samples)
    graph.until(lambda: len(relayed) == used)
    library = fed(setup.estimator(), (read_sample(each, setup.game, []) for each in relayed))
    for received, expected in zip(posteriors, library.posteriors):
        graph.until(reached(received, used))
        graph.until(shows(received, expected))
        assert received[-1].header.stamp.sec == 32


@pytest.mark.slow
def test_best_effort_with_loss_reordering_and_a_publishers_restart(graph):
    from rclpy.qos import qos_profile_sensor_data

    setup, chance = shipped("planar"), random.Random(0)
    samples = list(setup.simulate())[:9000]
    messages = [
        m for m in encoded(setup, samples, 10**18 + 1) if m[0] == "goal" or chance.random() > 0.05
    ]
    for k in range(len(messages) - 4):
        if chance.random() < 0.05:
            messages[k], messages[k + 3] = messages[k + 3], messages[k]
    graph.start(config="planar")
    posteriors, half = graph.posteriors("human"), len(messages) // 2
    publishers = graph.publishers(setup, qos_profile_sensor_data)
    graph.send(publishers, messages[:half])
    for publisher in publishers.values():
        graph.node.destroy_publisher(publisher)
    silent = graph.status("inputs", lambda status: "/human/wrench (no publisher)" in status.message)
    assert int(silent[1]["/odom received"]) > 1500
    graph.send(graph.publishers(setup, qos_profile_sensor_data), messages[half:])
    graph.until(lambda: header_stamp(posteriors[-1]) > messages[-1][1] - 10**8)
    assert posteriors[-1].samples > 0.85 * 4500
    assert posteriors[-1].header.stamp.nanosec % 1000 == 1
    np.testing.assert_allclose(posteriors[-1].mean[10:], setup.truth.weights[0][10:], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("reset", "count"), [(False, 1500), (True, 750)])
def test_time_jumps_back_under_a_latched_reference_in_a_namespace(graph, reset, count):
    from bayesgame_ros.nodes.support.runtime import latched, message_class

    setup = shipped("planar")
    goal, *lap = encoded(setup, itertools.islice(setup.simulate(), 1501), 5 * 10**9)
    lap = [message for message in lap if message[0] != "odom" or message[1] < 6.5e9]
    early = graph.node.create_publisher(
        message_class("nav_msgs/msg/Odometry"), "/lab/goal", latched()
    )
    early.publish(goal[2])
    remapping = ["-r", "__ns:=/lab", "-r", "odom:=/base/odometry"]
    untyped = "signals.state.type=null"
    graph.start(arguments=remapping, config="planar", overrides=untyped, reset_on_time_jump=reset)
    posteriors = graph.posteriors("human", "/lab/bayesgame")
    publishers = graph.publishers(
        setup, rename=lambda t: "/base/odometry" if t == "odom" else f"/lab/{t}"
    )
    for _ in range(2):
        graph.send(publishers, lap)
    assert graph.status(
        "estimator", lambda s: any(v.value == "1" and v.key == "time jumps" for v in s.values)
    )
    graph.until(reached(posteriors, count))


@pytest.mark.slow
def test_an_overload_is_bounded_and_its_losses_are_counted(graph):
    setup = shipped("lq")
    node = graph.start(config="lq", queue_depth=5)
    messages, publishers = encoded(setup, setup.simulate()), graph.publishers(setup)
    graph.send(publishers, messages[:8])
    graph.accounted(2)
    node.send_signal(signal.SIGSTOP)  # The flood is one, however slowly this machine sends it.
    try:
        graph.send(publishers, messages[8:], speed=1e6)
    finally:
        node.send_signal(signal.SIGCONT)

    def accounts_for_all(status):  # DDS may resend the last messages seconds later.
        counts = (p.value for p in status.values if p.key in ("/state received", "/state lost"))
        return sum(map(int, counts)) == 1800

    assert int(graph.status("inputs", accounts_for_all)[1]["/state lost"]) > 0


@pytest.mark.slow
def test_services_and_a_restart_from_the_checkpoint(graph, tmp_path):
    from ros_support import values_of

    setup, path = shipped("lq_paper"), tmp_path / "state.npz"
    samples, node = (
        list(setup.simulate())[:150],
        graph.start(config="lq_paper", checkpoint=str(path)),
    )
    posteriors, publishers = graph.posteriors("player1"), graph.publishers(setup)

    def send(start, stop, count):
        graph.send(publishers, encoded(setup, samples[start:stop]))
        graph.until(reached(posteriors, count))

    send(100, 120, 20)
    assert graph.call("reset").success
    assert graph.call("pause").success
    send(120, 130, 0)
    paused = graph.status("estimator", lambda s: values_of(s).get("dropped: paused") == "10")
    assert paused[1]["samples used"] == "0"
    assert graph.call("resume").success
    send(0, 50, 50)
    assert graph.call("save").success
    assert bg.read_checkpoint(path, setup.game)["player1"].samples == 50
    send(50, 100, 100)
    node.terminate()
    assert node.wait(30) == 0
    posteriors.clear()
    graph.start(config="lq_paper", checkpoint=str(path), checkpoint_period=0.1)
    graph.until(lambda: posteriors)
    graph.matched(publishers)
    send(100, 150, 150)
    np.testing.assert_allclose(
        posteriors[-1].mean, fed(setup.estimator(), samples).posteriors[0].mean, atol=1e-9
    )
    graph.until(lambda: bg.read_checkpoint(path, setup.game)["player1"].samples == 150)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameters", "said"),
    [
        ({"config": ""}, "config is empty"),
        ({"checkpoint": "{}"}, "damaged"),
        ({"forecast.epsilon": 2}, "forecast.epsilon"),
        ({"publish_rate": -1.0}, "publish_rate"),
    ],
)
def test_a_bad_start_ends_with_one_message(graph, tmp_path, parameters, said):
    path = tmp_path / "state.npz"
    path.write_text("precious")
    parameters = {key: str(path) if value == "{}" else value for key, value in parameters.items()}
    assert graph.start(**({"config": "lq"} | parameters)).wait(120) == 2
    assert said in graph.log()
    assert "Traceback" not in graph.log()
    assert path.read_text() == "precious"


@pytest.mark.slow
def test_lifecycle_and_parameters(graph):
    from lifecycle_msgs.msg import Transition
    from lifecycle_msgs.srv import ChangeState, GetState
    from rcl_interfaces.srv import DescribeParameters

    from bayesgame_ros import msg
    from ros_support import values_of

    def change(transition):
        return graph.call("change_state", ChangeState, transition=Transition(id=transition)).success

    setup = shipped("lq")
    graph.start(autostart=False)
    assert graph.call("get_state", GetState).current_state.label == "unconfigured"
    assert not graph.call("reset").success
    assert not change(Transition.TRANSITION_CONFIGURE)
    assert graph.set("config", "lq").successful
    for step in ("CONFIGURE", "ACTIVATE", "DEACTIVATE", "CLEANUP", "CONFIGURE", "ACTIVATE"):
        assert change(getattr(Transition, f"TRANSITION_{step}"))
    graph.status("inputs", lambda status: "Waiting for /state (no publisher)" in status.message)
    assert "Waiting for /state" in graph.log()
    for name, value in (
        ("config", "planar"),
        ("forecast.epsilon", 1.5),
        ("forecast.rate", -1),
        ("forecast.rollouts", 3),
        ("publish_rate", "fast"),
    ):
        assert not graph.set(name, value).successful
    for name, value in (("forecast.rate", 20), ("forecast.epsilon", 0.2), ("publish_rate", 10)):
        assert graph.set(name, value).successful
    described = graph.call(
        "describe_parameters", DescribeParameters, names=["forecast.epsilon"]
    ).descriptors[0]
    assert (described.floating_point_range[0].to_value, bool(described.description)) == (0.9, True)
    posteriors, forecasts = (
        graph.posteriors("player1"),
        graph.collect(msg.Forecast, "bayesgame/forecast"),
    )
    graph.send(graph.publishers(setup), encoded(setup, itertools.islice(setup.simulate(), 300)))
    graph.until(reached(posteriors, 300))
    stamps = [header_stamp(posterior) for posterior in posteriors if posterior.samples]
    assert np.median(np.diff(stamps)) >= 0.999e8
    graph.until(lambda: forecasts)
    assert forecasts[-1].epsilon == 0.2
    graph.status("forecast", lambda status: "forecast age (s)" in values_of(status))


@pytest.mark.slow
def test_a_failing_forecast_is_reported_and_estimation_goes_on(graph, monkeypatch):
    def fail(*arguments):
        raise MemoryError("no room")

    def reported():
        graph.wait(0.001)
        statuses = (status for array in graph.diagnostics for status in array.status)
        return any("MemoryError: no room" in status.message for status in statuses)

    monkeypatch.setattr(bg.Forecaster, "forecast", fail)
    graph.start("robot", config="lq", loop=True)
    node = graph.start_here(config="lq")
    graph.until(reported, node)
    before = node.pipeline.estimator.samples
    graph.until(lambda: node.pipeline.estimator.samples > before + 100, node)


@pytest.mark.slow
def test_the_forecaster_as_a_node_of_its_own(graph):
    from bayesgame_ros import msg

    forecasts = graph.collect(msg.Forecast, "bayesgame/forecast")
    graph.start("forecaster", **{"forecast.epsilon": 0.1})
    graph.start(config="lq", **{"forecast.rate": 0})
    graph.until(lambda: "Forecasting" in graph.log())
    graph.start("robot", config="lq", loop=True)
    graph.until(lambda: forecasts and forecasts[-1].scored >= 8)
    assert {forecast.epsilon for forecast in forecasts[-3:]} == {0.1}
    assert forecasts[-1].realised_coverage > 0.5
