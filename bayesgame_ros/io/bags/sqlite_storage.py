"""Reads the .db3 files of ROS 2, which are SQLite databases."""

import shutil
import sqlite3
import struct
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from bayesgame_ros.io.bags.storage import is_latched
from bayesgame_ros.io.messages.topics import Message, Topic

_FILE_HEADER = struct.Struct(">16xH10xI")  # The size of a page, and the number of pages.
_LARGEST_PAGE = 65536  # The header writes this size as 1.


class SqliteStorage:
    """A `Storage` for one database."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self._uri = _uri_for_reading(path, scratch)
        self.damaged = _is_cut_short(path)
        with closing(self._connect()) as database:
            definitions = _definitions(database)
            self.count = _message_count(database)
            distribution = _distribution(database)
            rows = database.execute("SELECT * FROM topics").fetchall()

        self._topic_names: dict[int, str] = {}
        self.topics: list[Topic] = []
        # The columns after the encoding differ between versions. One of them may be the QoS.
        for topic_id, name, type_name, encoding, *other_columns in rows:
            self._topic_names[topic_id] = name
            topic = Topic(
                name=name,
                type=type_name,
                definition=definitions.get(type_name, ""),
                encoding=encoding,
                latched=is_latched(other_columns),
                distribution=distribution,
            )
            self.topics.append(topic)

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the messages of these topics, in the order of their arrival."""
        ids = [str(int(key)) for key, name in self._topic_names.items() if name in topics]
        order = "id" if self.damaged else "timestamp, id"  # The index may be in the lost part.
        query = (
            "SELECT topic_id, timestamp, data FROM messages "
            f"WHERE topic_id IN ({','.join(ids)}) ORDER BY {order}"
        )
        with closing(self._connect()) as database:
            for topic_id, time, data in database.execute(query):
                yield self._topic_names[topic_id], time, data

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._uri, uri=True)
        database.execute("PRAGMA writable_schema = ON")  # This tolerates a file that is cut short.
        return database


def _uri_for_reading(path: Path, scratch: Path) -> str:
    """Return an address under which SQLite reads all messages, and leaves the bag unchanged.

    After a crash, the last messages are in the write-ahead log. SQLite must write to take those
    in, so it then gets a copy in `scratch`.
    """
    journal = path.with_name(path.name + "-wal")
    if not journal.is_file() or journal.stat().st_size == 0:
        return f"{path.absolute().as_uri()}?immutable=1"
    shutil.copyfile(path, scratch / path.name)
    shutil.copyfile(journal, scratch / journal.name)
    return (scratch / path.name).as_uri()


def _is_cut_short(path: Path) -> bool:
    """Return whether the file is shorter than its header says."""
    with path.open("rb") as file:
        page_size, pages = _FILE_HEADER.unpack(file.read(_FILE_HEADER.size))
    if page_size == 1:
        page_size = _LARGEST_PAGE
    return bool(path.stat().st_size < pages * page_size)


def _definitions(database: sqlite3.Connection) -> dict[str, str]:
    """Return the definition of each type. Older bags embed none."""
    query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
    try:
        return dict(database.execute(query))
    except sqlite3.DatabaseError:
        return {}


def _message_count(database: sqlite3.Connection) -> int:
    """Return the last message's number, which takes no pass over the file as counting would."""
    try:
        (last_id,) = database.execute("SELECT max(id) FROM messages").fetchone()
    except sqlite3.DatabaseError:
        return 0
    return int(last_id or 0)


def _distribution(database: sqlite3.Connection) -> str:
    """Return the distribution of ROS that recorded it. All after Humble name themselves."""
    try:
        row = database.execute("SELECT ros_distro FROM schema").fetchone()
    except sqlite3.DatabaseError:
        row = None
    return str(row[0]) if row else "humble"
