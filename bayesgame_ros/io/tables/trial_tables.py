"""Splits a table of many trials in one pass, so that each trial can be read as a table."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path

from bayesgame_ros.errors import InputError
from bayesgame_ros.io.tables.table import Table, TableRow
from bayesgame_ros.io.tables.trial_marks import TrialMark, find_trial_column, mark_trials

MOST_TRIALS = 2000
"""A column that changes more often marks no trials."""

_CHUNK_ROWS = 1024  # So many rows are in memory at a time.


class TrialTable(Table):
    """The rows of one trial, which wait in a scratch file. It can be sent to another process."""

    def __init__(
        self, whole: Table, mark: TrialMark, scratch: Path, rows: Iterable[TableRow]
    ) -> None:
        """`rows` hold the readings of the `whole` table's `named_columns`."""
        super().__init__(whole.path)
        self.mark = mark
        columns = [whole.time_column, *whole.named_columns]
        self.columns = [whole.columns[column] for column in columns]
        self.time_column = 0
        self.hint = whole.hint
        self._scratch = scratch
        self._chunks = 0
        self._store(iter(rows))

    def rows(self, columns: Sequence[int], lenient: bool = False) -> Iterator[TableRow]:
        """Yield each row with the readings of these columns. Text is always NaN."""
        with self._scratch.open("rb") as file:
            for chunk in range(self._chunks):
                self.progress = chunk / self._chunks
                for stamp, arrival, signals in pickle.load(file):
                    if isinstance(signals, str):
                        yield stamp, arrival, signals
                    else:
                        yield stamp, arrival, [signals[column - 1] for column in columns]

    def _store(self, rows: Iterator[TableRow]) -> None:
        with self._scratch.open("wb") as file:
            while chunk := list(islice(rows, _CHUNK_ROWS)):
                pickle.dump(chunk, file)
                self._chunks += 1


def split_trials(table: Table, trial_column: str | None, scratch: Path) -> list[TrialTable]:
    """Return a table for each trial. They can be read for as long as the folder `scratch` lasts.

    Without the name of a `trial_column`, one that is named like a trial is taken, if there is one.
    """
    column = find_trial_column(table, trial_column)
    marked_rows = mark_trials(table, table.named_columns, column)
    trials = []
    for mark, group in groupby(marked_rows, key=itemgetter(0)):
        if mark.number > MOST_TRIALS:
            raise InputError(
                f"it seems to hold more than {MOST_TRIALS} trials; name the column that marks "
                "them with --trial-column, and keep each trial's rows together"
            )
        rows = (row for _, row in group)
        trials.append(TrialTable(table, mark, scratch / f"{mark.number}.rows", rows))
    return trials
