"""A field that holds no usable signal is named as that field, in a bag and in a table."""

import numpy as np
import pytest

import knee

ANGLE, RATE, PERSON, MOTOR = 1, 2, 3, 4  # The columns of `knee.run()`.
EFFORT = "effort[knee] of /joints"


def overwritten(columns, value, start=0):
    rows = knee.run().copy()
    rows[start:, columns] = value
    return rows


@pytest.fixture
def first_finding(summary_of, tmp_path):
    def replay(rows, *keys):
        bag = knee.write_bag(tmp_path / "bag", knee.rig(), rows)
        options = [word for key in keys for word in ("--set", key)]
        return summary_of(bag, knee.write_game(tmp_path), *options)["findings"][0]

    return replay


@pytest.mark.parametrize(
    ("rows", "keys", "code", "said"),
    [
        (overwritten(MOTOR, 0), [], "field_dead", f"{EFFORT} is always 0 "),
        (
            overwritten(MOTOR, 2.5),
            ["signals.inputs.motor.scale=2"],
            "field_dead",
            f"{EFFORT} is always 2.5 ",
        ),
        (overwritten(MOTOR, 0, start=600), [], "field_dead", f"{EFFORT} has stuck at 0 "),
        (overwritten([PERSON, MOTOR], 0), [], "field_dead", f"/cuff is always 0 and {EFFORT}"),
        (overwritten(MOTOR, 0), ["signals.unmeasured=[person]"], "field_constant", EFFORT),
        (overwritten([ANGLE, RATE], 0), [], "field_constant", "position[knee], velocity[knee]"),
        (
            overwritten(MOTOR, np.random.default_rng(0).normal(0, 0.01, 1200)),
            [],
            "matrix_entry_wrong",
            f"{EFFORT} is only noise",
        ),
    ],
)
def test_the_field_is_named_and_no_setting_hides_it(first_finding, rows, keys, code, said):
    finding = first_finding(rows, *keys)
    assert (finding["code"], finding["settings"]) == (code, {})
    assert said in finding["text"]


def test_a_player_who_stops_is_not_blamed_for_a_wrong_model(first_finding):
    rows = overwritten(MOTOR, 0, start=800)
    rows[800:, PERSON] += knee.run()[800:, MOTOR]
    finding = first_finding(rows, "dynamics.A.1.1=-1.5")
    assert finding["settings"] == {"dynamics.A.1.1": pytest.approx(-0.5, abs=0.05)}


@pytest.mark.parametrize("cell", ["nan", ""])
def test_a_column_without_numbers_is_named(bayesgame, tmp_path, cell):
    lines = [",".join([*map(str, row[:MOTOR]), cell]) for row in knee.run()]
    log = tmp_path / "log.csv"
    log.write_text("\n".join(["time,angle,rate,person,motor", *lines]))
    options = ["--config", knee.write_game(tmp_path), "--out", tmp_path / "out"]
    for player in ("person", "motor"):
        options += ["--set", f"signals.inputs.{player}.columns=[{player}]"]
    status, text = bayesgame("replay", log, *options)
    assert status == 2
    assert "The column motor" in text
