"""The logs of a real rig."""

import pytest

WINDOW = ("--start", 1, "--end", 32.5)


def costs(summary, player):
    return dict(zip(*(summary["players"][player][key] for key in ("names", "mean"))))


@pytest.mark.parametrize("prior", [[], ["--set", "players.human.prior.Q.mean=[40, 8]"]])
def test_both_costs_are_found(shared, summary_of, prior):
    summary = summary_of(
        shared / "steering_wheel/virtual_human.csv", "steering_wheel", *WINDOW, *prior
    )
    for player, angle, rate in (("human", 10, 0.5), ("robot", 20, 2)):
        assert costs(summary, player)["Q[0,0]"] == pytest.approx(angle, rel=0.12)
        assert costs(summary, player)["Q[1,1]"] == pytest.approx(rate, rel=0.2)
        assert summary["players"][player]["warnings"] == []


def test_without_a_torque_sensor(shared, summary_of, tmp_path):
    lines = (shared / "steering_wheel/virtual_human.csv").read_text().splitlines()
    log = tmp_path / "sensorless.csv"
    log.write_text("\n".join(",".join(line.split(",")[:6]) for line in lines))
    summary = summary_of(log, "steering_wheel_sensorless", *WINDOW)
    assert costs(summary, "human")["Q[0,0]"] == pytest.approx(10, rel=0.15)


def test_a_moving_reference_stays_out_of_the_derivative(shared, summary_of):
    options = *WINDOW, "--set", "estimator.derivative=difference"
    summary = summary_of(shared / "steering_wheel/virtual_human.csv", "steering_wheel", *options)
    assert costs(summary, "human")["Q[0,0]"] == pytest.approx(10, rel=0.12)


@pytest.mark.slow
def test_letting_go_is_found_and_leaves_the_cost_alone(shared, summary_of):
    """The program fades its torque out from 32.8 to 33.7 s. Its true Q[0,0] is 10 until then."""
    summary = summary_of(shared / "steering_wheel/virtual_human.csv", "steering_wheel")
    ((start, end),) = summary["players"]["human"]["active"]
    assert start == 0
    assert 32.8 < end < 34
    assert summary["findings"] == []
    assert costs(summary, "human")["Q[0,0]"] == pytest.approx(10, rel=0.15)


def test_doubt_about_a_real_person_reaches_the_robot(shared, summary_of):
    summary = summary_of(shared / "steering_wheel/person.csv", "steering_wheel_sensorless")
    human, robot = summary["players"].values()
    assert summary["duration"] > 32
    assert human["habits"]["delay"]["mean"] > 0.1
    assert "probing input" in " ".join(human["warnings"])
    assert "inferred against the policy of human" in " ".join(robot["warnings"])
    assert costs(summary, "robot")["Q[1,1]"] > 0
