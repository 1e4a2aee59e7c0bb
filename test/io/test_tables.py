"""Tables as labs export them: each form gives the samples of the plain file."""

import json
import re

import h5py
import numpy as np
import pytest
from scipy import io

import knee
from bayesgame_ros import InputError, load_game
from bayesgame_ros.io.logs import Samples

NAMES = ["angle", "rate", "u1_0", "u2_0"]
ROWS = np.round(knee.run()[:150], 4)
TIMES, VALUES = ROWS[:, 0], ROWS[:, 1:]


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def split(time):
    return divmod(round(time * 1e9) + 1_700_000_000 * 10**9, 10**9)


def lvm(x_columns, header, rows, delimiter="\t", decimal="."):
    """In two segments."""
    text = lines(
        [["LabVIEW Measurement", ""], ["X_Columns", x_columns], ["***End_of_Header***", ""]],
        delimiter,
    )
    for start in (0, 75):
        width = len(header) - 1
        fields = [[""], ["Channels", 4], ["Samples", *[75] * width], ["X0", *[start / 100] * width]]
        fields += [["Delta_X", *[0.01] * width], ["***End_of_Header***"], [*header, "Comment"]]
        text += lines(fields + rows[start : start + 75], delimiter).replace(".", decimal)
    return text


def mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(array)).attrs["MATLAB_class"] = b"double"
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def folder(path):
    """The inputs' topic arrives 30 ms late, and its header has the right time."""
    path.mkdir()
    header = ["Time", "header.stamp.secs", "header.stamp.nsecs"]
    for name, late, part in (("joints", 0, slice(2)), ("cuff", 0.03, slice(2, 4))):
        rows = [[f"{1.7e9 + t + late:.4f}", *split(t), *v[part], 7] for t, v in zip(TIMES, VALUES)]
        (path / f"{name}.csv").write_text(lines([[*header, *NAMES[part], "seq"], *rows]))
    (path / "rosout.csv").write_text("Time,msg\n1.0,hello\n")


BY_SIGNAL = [[t, name, v[j]] for j, name in enumerate(NAMES) for t, v in zip(TIMES, VALUES)]
NUMBERED = ["4", "5", "6", "7"]
ENTRIES = ["x[0]", "x[1]", "x[2]", "x[3]"]
FORMS = {
    "sparse": lines(
        [["__time", *NAMES]]
        + [row for t, v in zip(TIMES, VALUES) for row in ([t, *v[:2], "", ""], [t, "", "", *v[2:]])]
    ),
    "long by signal": lines([["receive time", "topic", "value"], *BY_SIGNAL]),
    "long by time": lines([["time", "signal", "value"], *sorted(BY_SIGNAL)]),
    "seconds and nanoseconds": lines(
        [["stamp.sec", "stamp.nanosec", *NAMES], *([*split(t), *v] for t, v in zip(TIMES, VALUES))]
    ),
    "echo": (lines([*split(t), "", "knee", *v] for t, v in zip(TIMES, VALUES)), NUMBERED),
    "lists": (
        lines([["t", "x"], *([t, f'"{v.tolist()}"'] for t, v in zip(TIMES, VALUES))]),
        ENTRIES,
    ),
    "lists of NumPy's numbers": (
        lines([["t", "x"], *([t, f'"{list(v)}"'] for t, v in zip(TIMES, VALUES))]),
        ENTRIES,
    ),
    "wrapped arrays": (
        lines(
            [["t", "x"]]
            + [[t, f'"{np.array2string(v, max_line_width=20)}"'] for t, v in zip(TIMES, VALUES)]
        ),
        ENTRIES,
    ),
    "lvm": lvm("One", ["X_Value", *NAMES], ROWS.tolist()),
    "lvm without times": lvm("No", ["X_Value", *NAMES], [["", *v] for v in VALUES], decimal=","),
    "lvm with a time per channel": lvm(
        "Multi",
        [cell for name in NAMES for cell in ("X_Value", name)],
        [[cell for value in v for cell in (t, value)] for t, v in zip(TIMES, VALUES)],
        delimiter=",",
    ),
    "mat": lambda path: io.savemat(path, dict(zip(["time", *NAMES], ROWS.T)), appendmat=False),
    "mat with structs": (
        lambda path: io.savemat(
            path,
            {"slow": {"t": TIMES * 2, "x": VALUES}, "run": {"t": TIMES, "x": VALUES, "note": "a"}},
            appendmat=False,
        ),
        [f"run.{entry}" for entry in ENTRIES],
    ),
    "mat 7.3": (lambda path: mat73(path, {"time_ms": 1e3 * TIMES, "x": VALUES.T}), ENTRIES),
    "folder": (folder, ["angle", "joints/rate", "u1_0", "u2_0"]),
}


def read(tmp_path, content, columns=NAMES, *keys, name="log"):
    path = tmp_path / name
    content(path) if callable(content) else path.write_text(content)
    signals = {"state": {"columns": columns[:2]}}
    signals["inputs"] = {"person": {"columns": columns[2]}, "motor": {"columns": columns[3]}}
    setup = load_game(knee.write_game(tmp_path), [f"signals={json.dumps(signals)}", *keys])
    with setup.open_log(path) as log:
        samples = Samples(log, setup.mapping)
        return list(samples), samples.dropped


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_plain_files_samples(form, tmp_path):
    given = FORMS[form]
    samples, dropped = read(tmp_path, *(given if isinstance(given, tuple) else [given]))
    found = [[(s.stamp - samples[0].stamp) / 1e9, *s.state, *np.ravel(s.inputs)] for s in samples]
    np.testing.assert_allclose(found, ROWS, atol=1e-9)
    assert not dropped


def test_a_slower_signal_is_interpolated_and_a_sparse_reference_holds(tmp_path):
    goals = {0: [1, 0], 40: [2, ""], 100: ["", 3]}
    rows = [
        [k / 100, 0.5, 0, k if k % 2 == 0 else "", 0, *goals.get(k, ["", ""])] for k in range(151)
    ]
    text = lines([["time", *NAMES, "reference_angle", "reference_rate"], *rows])
    samples, dropped = read(tmp_path, text, NAMES, "signals.reference=goal")
    np.testing.assert_allclose([sample.inputs[0][0] for sample in samples], range(151))
    expected = [[1, 0]] * 40 + [[2, 0]] * 60 + [[2, 3]] * 51
    assert ([sample.reference.tolist() for sample in samples], dropped) == (expected, {})


def two_trials(path):
    path.mkdir()
    for name in "ab":
        (path / f"{name}.csv").write_text(lines([["time", *NAMES], *ROWS]))


def cut_short(path):
    FORMS["mat"](path)
    path.write_bytes(path.read_bytes()[:700])


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("log.xlsx", "PK\3\4", "a spreadsheet, which is not read; save it as CSV"),
        ("log", "PAR1", "Parquet"),
        ("log.tdms", "TDSm", "export it from LabVIEW"),
        ("log", two_trials, "as in 'a/angle'; or if each file is a trial"),
        ("log", FORMS["echo"][0], "no header, so its columns go by number"),
        ("log", lines(ROWS[::-1]), "its first column is no time"),
        ("log.mat", cut_short, "damaged"),
        ("log.mat", lambda path: io.savemat(path, {"x": VALUES}), "no time column"),
        ("log.mat", lambda path: io.savemat(path, {"t": TIMES, "x": [1, 2]}), "as long as x"),
        ("log", lines([NAMES, *VALUES]), "signals.csv.rate"),
        ("log.mat", lambda path: mat73(path, {"x": np.zeros((4097, 4098))}), "limit is 4096"),
        ("log", lines([["t", "x"], [0, f'"{[0] * 5000}"']]), "limit is 4096"),
        ("log", lines([["t", "topic", "value"], *([0, f"s{k}", 1] for k in range(5000))]), "4096"),
        ("log", "LabVIEW Measurement\t\nX_Value\tComment\n", "no channels"),
        ("log", "LabVIEW Measurement\t\nX_Columns\tOne\n", "X_Value"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named_with_its_cure(name, content, said, tmp_path):
    with pytest.raises(InputError, match=re.escape(said)):
        read(tmp_path, content, name=name)


@pytest.mark.parametrize(
    "case",
    [
        "plotjuggler_sparse",
        "csv_per_topic",
        "foxglove_long_csv",
        "ros2_echo_csv",
        "time_sec_nanosec",
        "lists_in_cells",
        "labview_lvm",
        "matlab_mat",
        "js_split_publishers",
        "js_no_velocity",
        "custom_joint_names",
        "custom_humble_db3",
        "rostopic_p",
        "capital_fields",
    ],
)
def test_the_shared_cases_give_the_costs(shared, summary_of, case):
    folder = shared / "field" / case
    players = summary_of(next(folder.glob("log*")), folder / "game.yaml")["players"]
    for player, cost in zip(players.values(), [[8, 0.5], [3, 1.5]], strict=True):
        miss = np.abs(np.subtract(player["mean"][3:], cost))
        assert (miss < 2 * np.array(player["std"][3:])).all()
        assert player["std"][3] < 0.1
        assert player["warnings"] == []
