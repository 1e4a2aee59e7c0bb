"""CSV files as people save them."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from bayesgame_ros import InputError
from bayesgame_ros.io.logs import Samples, open_log
from helpers import shipped

HEADER = ["time", "x0", "u1_0", "u2_0"]
ROWS = [[f"{k / 100:.2f}", f"{1234.5 - k:.1f}", f"{-k / 8:.4f}", "1e-3"] for k in range(30)]


def table(header=HEADER, rows=ROWS, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in [header, *rows])


def with_times(name, write):
    return table([name, *HEADER[1:]], [[write(k), *row[1:]] for k, row in enumerate(ROWS)])


def read(tmp_path, content, **options):
    """Return the rows with their times from the first on, the dropped counts and the notices."""
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_log(path, **options) as log:
        samples = Samples(log, shipped("nonlinear").mapping)
        rows = [(s.stamp, *s.state, *np.ravel(s.inputs)) for s in samples]
    return [(row[0] - rows[0][0], *row[1:]) for row in rows], samples.dropped, log.notices


FORMS = {
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-le"),
    "code page": ("Prüfung 3\n" + table()).encode("cp1252"),
    "decimal commas": table(delimiter=";").replace(".", ","),
    "quoted decimal commas": table(
        rows=[[f'"{c.replace(".", ",")}"' for c in row] for row in ROWS]
    ),
    "thousands": table(delimiter=";").replace(".", ",").replace(";12", ";1.2"),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "spaces": table(delimiter="   "),
    "title": "Trial 3, subject 7,,\n\n# by the rig\n" + table(),
    "separator hint": "sep=;\n" + table(delimiter=";"),
    "units row": table(rows=[["s", "m", "N", "N"], *ROWS]),
    "empty rows": table().replace("\n", "\n,,,\n\n"),
    "trailing delimiters": table().replace("\n", ",\n"),
    "header case": table([" Time ", "X0", "U1 0", "u2_0 "]),
    "commented header": "# " + table(),
    "index column": table(["", *HEADER], [[str(k), *row] for k, row in enumerate(ROWS)]),
    "row names": table(HEADER, [[str(k), *row] for k, row in enumerate(ROWS)]),
    "text column": table([*HEADER, "note"], [[*row, "fine"] for row in ROWS]),
    "minus sign": table().replace(",-", ",\u2212"),
    "negatives in brackets": re.sub(r",-([\d.]+)", r",(\1)", table()),
    "milliseconds": with_times("Time (ms)", lambda k: str(10 * k)),
    "epoch seconds": with_times("time", lambda k: f"1700000000.{k:02}"),
    "epoch milliseconds": with_times("timestamp", lambda k: str(1_700_000_000_000 + 10 * k)),
    "epoch nanoseconds": with_times("%time", lambda k: str(1_700_000_000_000_000_001 + 10**7 * k)),
    "iso": with_times(
        "time",
        lambda k: (
            (
                datetime(2024, 1, 31, 23, 59, 59, 900_000) + timedelta(milliseconds=10 * k)
            ).isoformat()
            + "+01:00"
        ),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_files_result(form, tmp_path):
    expected = [(k * 10**7, 1234.5 - k, -k / 8, 0.001) for k in range(30)]
    assert read(tmp_path, FORMS[form]) == (expected, {}, [])


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (with_times("time", lambda k: str(10 * k)), "signals.csv.time_unit"),
        (with_times("time", lambda k: f"01/02/2024 10:00:{k:02}"), "ambiguous"),
        ("time_ms;x0;u1_0;u2_0\n1;1,234;2;3\n", "signals.csv.decimal"),
        (table().replace(".", ","), "decimal commas"),
        (
            table().replace("u2_0", "force"),
            "no column 'u2_0'; its columns are time, x0, u1_0, force",
        ),
        (table().replace("u2_0", "x0"), "2 columns are named 'x0'"),
        (table().replace("time", "when"), "signals.csv.time"),
        ("", "no header"),
        (table(ROWS[0]), "no header"),
        ("a," * 5000 + "\n", "limit is 4096"),
        ("a" * 300_000, "limit"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_ambiguous_or_wrong_is_explained(content, said, tmp_path):
    with pytest.raises(InputError, match=re.escape(said)):
        read(tmp_path, content)


def test_an_option_settles_the_time_unit(tmp_path):
    assert (
        read(tmp_path, with_times("time", lambda k: str(10 * k)), time_unit="ms")[0][1][0] == 10**7
    )


def test_bad_rows_are_dropped_counted_and_located(tmp_path):
    rows = [*ROWS[:5], ["0.05", "", "1", "1"], ["0.06", "oops", "1", "1"], *ROWS[7:], ["0.3", "1"]]
    samples, dropped, notices = read(tmp_path, table(rows=rows))
    assert len(samples) == 28
    assert dropped == {"not finite": 1, "not a number": 1, "wrong length": 1}
    assert [notice.code for notice in notices] == ["row_not_a_number", "row_wrong_length"]
    assert "Line 8" in notices[0].text
    assert "oops" in notices[0].text


def test_the_text_of_a_bad_cell_hides_no_other_notice(tmp_path):
    rows = [*ROWS[:6], ["0.06", "(wrong length)", "1", "1"], *ROWS[7:], ["0.3", "1"]]
    _, _, notices = read(tmp_path, table(rows=rows))
    assert [notice.code for notice in notices] == ["row_not_a_number", "row_wrong_length"]
