"""Drafts a game file from a log: it reads an excerpt, casts its signals and fits the plant."""

from collections.abc import Sequence

from bayesgame_ros.io.logs import Log
from bayesgame_ros.offline.starter.excerpt import read_signals
from bayesgame_ros.offline.starter.plant import fit_plant
from bayesgame_ros.offline.starter.roles import cast
from bayesgame_ros.offline.starter.text import write_game
from bayesgame_ros.offline.survey import Entry


def draft(log: Log, entries: Sequence[Entry]) -> str:
    return write_game(log, fit_plant(cast(read_signals(log, entries))))
