"""What `inspect` lists, and the game files that it drafts."""

import numpy as np
import pytest
import yaml

import knee
from bayesgame_ros import load_game
from bayesgame_ros.io.writers import write_samples
from helpers import shipped
from knee import EPOCH


@pytest.fixture
def drafted(bayesgame, summary_of, tmp_path):
    """The starter's text and keys, and the summary of a replay with it."""

    def run(log, *options):
        status, text = bayesgame("inspect", log, "--starter", tmp_path / "starter.yaml", *options)
        assert status == 0, text
        text = (tmp_path / "starter.yaml").read_text()
        prose = " ".join(text.replace("#", "").split())
        return prose, yaml.safe_load(text), summary_of(log, tmp_path / "starter.yaml")

    return run


def test_inspect_looks_past_the_first_message(bayesgame, tmp_path):
    def messages(time, angle, rate, person, motor):
        joints = knee.joints(time, angle, 0, np.nan if time > EPOCH + 1 else motor)
        late = knee.joints(time, angle, rate, motor)
        late.name, late.effort = ["hip"], np.zeros(0)
        frame = knee.transform(time, f"link{round(100 * (time - EPOCH)) % 40}", angle)
        own = [("joints", 0, joints), ("tf", 0, frame), ("cuff", 0, knee.cuff(time + 0.2, np.nan))]
        if time > EPOCH + 1.5:
            own.append(("joints", 0, late))
        return own

    status, text = bayesgame(
        "inspect", knee.write_bag(tmp_path / "bag", messages, knee.run()[:200])
    )
    assert status == 0
    for shown in (
        "position[hip]",
        "constant 0: velocity[knee]",
        "99 NaN: effort[knee]",
        "always NaN: wrench.torque.z",
        "transforms[link39].transform.translation.x",
        "The clocks differ: /cuff is stamped 200.0 ms after arrival",
    ):
        assert shown in text


@pytest.mark.slow
def test_the_starter_finds_planars_roles_and_says_what_it_assumes(bayesgame, drafted, tmp_path):
    bayesgame("simulate", "--config", "planar", "--out", tmp_path / "bag")
    text, _, summary = drafted(tmp_path / "bag")
    ours, truth = load_game(tmp_path / "starter.yaml"), shipped("planar")
    assert [(c.slot, c.topic_name, c.field) for c in ours.mapping.channels] == [
        (c.slot, c.topic_name, c.field) for c in truth.mapping.channels
    ]
    np.testing.assert_allclose(
        np.hstack(ours.game.matrices), np.hstack(truth.game.matrices), rtol=0.05
    )
    assert "as if their inputs add up" in text
    assert "a guess" in summary["players"]["human"]["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("velocity", [True, False])
def test_pure_feedback_tells_no_plant_and_the_starter_says_so(velocity, drafted, tmp_path):
    noise = np.random.default_rng(0)

    def messages(time, angle, rate, person, motor):
        joints = knee.joints(time, angle, rate, motor)
        if not velocity:
            joints.velocity = np.zeros(0)
        cuff = knee.cuff(time, person)
        cuff.wrench.force.x = noise.normal()
        return [
            ("a_battery", 0, knee.plain(EPOCH + 99 - time)),
            ("cuff", 0, cuff),
            ("joints", 0, joints),
        ]

    text, game, summary = drafted(knee.write_bag(tmp_path / "bag", messages))
    signals = game["signals"]
    assert signals["state"]["fields"] == ["position[knee]", "velocity[knee]"][: 1 + velocity]
    assert ("unmeasured" in signals) != velocity
    assert [s["fields"] for s in signals["inputs"].values()] == [
        ["wrench.torque.z"],
        ["effort[knee]"],
    ]
    assert "cannot be fitted from this log" in text
    assert "probing signal" in text
    assert summary["health"]["level"] == "warn"


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [True, False])
def test_a_probed_plant_is_fitted_only_if_every_force_is_there(recorded, drafted, tmp_path):
    setup = shipped("person", f"signals.unmeasured={[] if recorded else ['human']}")
    write_samples(tmp_path / "log.csv", setup.mapping, setup.simulate())
    _, game, _ = drafted(tmp_path / "log.csv")
    assert game["dynamics"].get("guessed", False) != recorded
    if recorded:
        ours = load_game(tmp_path / "starter.yaml").game
        np.testing.assert_allclose(
            np.hstack(ours.matrices), np.hstack(setup.game.matrices), rtol=0.05
        )
        assert list(game["disturbances"]) == ["probe"]


def test_the_starter_fits_a_real_persons_slider(shared, drafted):
    _, game, _ = drafted(shared / "people/slider2_person1.csv")
    signals = game["signals"]
    assert signals["state"]["columns"] == ["y", "v"]
    assert signals["reference"] == [{"columns": ["reference_y", "reference_v"]}]
    assert (signals["inputs"], signals["disturbances"]) == (
        {"u": {"columns": ["u"]}},
        {"d": {"columns": ["d"]}},
    )
    np.testing.assert_allclose(game["dynamics"]["A"], [[0, 1], [0, -1]], rtol=0.05)
    np.testing.assert_allclose(game["players"]["u"]["B"], [[0], [1]], rtol=0.05)


def test_counters_are_no_states_and_options_carry_over(drafted, tmp_path):
    rows = [[1e3 * time, k, 5 + time, *rest] for k, (time, *rest) in enumerate(knee.run())]
    header = "when,header.seq,header.stamp,a,b,c,e"
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=header, comments="")
    _, game, summary = drafted(tmp_path / "log.csv", "--time-column", "when", "--time-unit", "ms")
    assert game["signals"]["state"]["columns"] == ["a", "b"]
    assert list(game["players"]) == ["c", "e"]
    assert summary["duration"] == pytest.approx(14.49)


@pytest.mark.parametrize("noise", [1.0, 3.0])
def test_a_player_whose_sensor_is_noisy_is_kept(noise, drafted, tmp_path):
    random = np.random.default_rng(0)
    rows = knee.run().copy()
    rows[:, 3] += random.normal(0, noise * rows[:, 3].std(), len(rows))
    rows = np.column_stack([rows, random.normal(size=len(rows))])
    header = "t,angle,rate,human_torque,motor_torque,spare_force"
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=header, comments="")
    text, game, _ = drafted(tmp_path / "log.csv")
    assert set(game["players"]) == {"human_torque", "motor_torque"}
    assert "belong to no player here: spare_force." in text


def test_a_table_without_times_is_listed_and_drafted_with_a_rate(bayesgame, drafted, tmp_path):
    log = tmp_path / "log.csv"
    np.savetxt(log, knee.run()[:200, 1:], delimiter=",", header="angle,rate,u1,u2", comments="")
    status, text = bayesgame("inspect", log)
    assert (status, text.count("unknown")) == (0, 4)
    for options in (["--starter", tmp_path / "starter.yaml"], ["--rate", 0], ["--rate", "nan"]):
        status, text = bayesgame("inspect", log, *options)
        assert (status, "--rate" in text) == (2, True)
    _, game, summary = drafted(log, "--rate", 100)
    assert game["signals"]["csv"] == {"rate": 100}
    assert summary["duration"] == pytest.approx(1.99)


def test_a_log_without_inputs_gets_an_unmeasured_player(drafted, tmp_path):
    np.savetxt(tmp_path / "log.csv", knee.run()[:, :3], delimiter=",", header="t,a,b", comments="")
    text, game, _ = drafted(tmp_path / "log.csv")
    assert game["signals"]["unmeasured"] == ["person"]
    assert "it holds no input" in text
