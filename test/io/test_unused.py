"""Whatever leaves a notable share of a log unused is reported, with that share."""

import re

import numpy as np
import pytest

import knee

ROWS = knee.run()[:200]
HEADER = "time,angle,rate,u1_0,u2_0\n"


def table(change):
    """Return a writer of the rows as CSV, with `change(index, cells)` applied to each."""

    def write(folder):
        rows = [change(k, [f"{value:.4f}" for value in row]) for k, row in enumerate(ROWS)]
        (folder / "log.csv").write_text(HEADER + "".join(",".join(row) + "\n" for row in rows))
        return folder / "log.csv"

    return write


def bag(topic, silent_rows):
    """Return a writer of a bag in which one topic lacks these rows."""

    def messages(time, *values):
        is_silent = round(100 * (time - knee.EPOCH)) in silent_rows
        return [each for each in knee.rig()(time, *values) if not (is_silent and each[0] == topic)]

    return lambda folder: knee.write_bag(folder / "bag", messages, ROWS)


def tables_with_a_short_state(folder):
    log = folder / "log"
    log.mkdir()
    np.savetxt(log / "joints.csv", ROWS[:120, :3], "%.4f", ",", header="time,angle,rate")
    np.savetxt(log / "cuff.csv", ROWS[:, [0, 3, 4]], "%.4f", ",", header="time,u1_0,u2_0")
    return log


def unused(summary):
    return [each["text"] for each in summary["findings"] if each["code"] == "log_partly_unused"]


RESTARTING = table(lambda k, cells: [f"{1 + k % 50 / 100}", *cells[1:]])
TEXT_IN_SECOND_HALF = table(lambda k, cells: cells if k < 100 else [*cells[:-1], "off"])


@pytest.mark.parametrize(
    ("write", "percent", "said"),
    [
        (RESTARTING, 75, "bayesgame replay --trials"),
        (table(lambda k, cells: [f"{1 + k // 2 / 50}", *cells[1:]]), 50, "repeated: 100"),
        (TEXT_IN_SECOND_HALF, 50, "not a number: 100"),
        (table(lambda k, cells: cells[:3] if k % 10 == 5 else cells), 10, "wrong length: 20"),
        (tables_with_a_short_state, 40, "no state: 80"),
        (bag("cuff", range(100, 200)), 48, "silent"),
        (bag("joints", range(120, 200)), 40, "no state: 80"),
        (bag("joints", range(80)), 40, "no state"),
        (bag("joints", range(60, 140)), 40, "no state"),
    ],
)
def test_the_share_and_the_cause_are_given(write, percent, said, summary_of, tmp_path):
    summary = summary_of(write(tmp_path), knee.write_game(tmp_path))
    (text,) = unused(summary)
    assert float(re.match(r"[\d.]+", text)[0]) == pytest.approx(percent, abs=1)
    assert said in text
    assert text in summary["health"]["sentences"]


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (table(lambda k, cells: cells[:3] if k == 5 else cells), []),
        (table(lambda k, cells: cells), ["--start", 0.5, "--end", 1]),
        (TEXT_IN_SECOND_HALF, ["--end", 0.9]),
        (bag("joints", range(80)), ["--start", 0.2]),
    ],
)
def test_a_rare_loss_and_an_excluded_one_are_no_fault(write, options, summary_of, tmp_path):
    assert not unused(summary_of(write(tmp_path), knee.write_game(tmp_path), *options))


TEXT_IN_THE_MIDDLE = table(lambda k, cells: [*cells[:-1], "off"] if 60 <= k < 140 else cells)


@pytest.mark.parametrize(
    ("write", "options", "lost"),
    [
        (TEXT_IN_SECOND_HALF, ["--end", 0.99], 0),
        (TEXT_IN_SECOND_HALF, ["--end", 1.2], 21),
        (TEXT_IN_THE_MIDDLE, ["--end", 0.59], 0),
        (TEXT_IN_THE_MIDDLE, ["--start", 1.4], 0),
        (TEXT_IN_THE_MIDDLE, ["--start", 1], 40),
        (bag("cuff", range(50, 150)), ["--start", 1.5], 0),
        (bag("joints", range(120, 200)), ["--end", 1.19], 0),
    ],
)
def test_only_the_losses_within_start_and_end_count(write, options, lost, summary_of, tmp_path):
    summary = summary_of(write(tmp_path), knee.write_game(tmp_path), *options)
    assert summary["samples"]["dropped"] == lost
    codes = {finding["code"] for finding in summary["findings"]}
    assert bool(codes & {"log_partly_unused", "row_not_a_number", "samples_dropped"}) == bool(lost)


def test_a_state_that_is_only_delayed_loses_nothing(summary_of, tmp_path):
    def stalled(time, *values):
        joints, cuff = knee.rig()(time, *values)
        release = knee.EPOCH + 1.2
        late = max(release - time, 0) * 0.999 if time > release - 0.7 else 0
        return [("joints", 2e-4 + late, joints[2]), cuff]

    summary = summary_of(knee.write_bag(tmp_path / "bag", stalled, ROWS), knee.write_game(tmp_path))
    assert "no state" not in summary["samples"]["dropped_by_cause"]
