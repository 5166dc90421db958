"""rosbag2's sqlite3 files, of every version of their tables."""

from __future__ import annotations

import contextlib
import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from kf_estimator.offline.storage.part import Message, Part, Topic, Warn, is_latched, list_topic


class SqlitePart(Part):
    def __init__(self, path: Path, stack: contextlib.ExitStack, warn: Warn) -> None:
        super().__init__(path, warn)
        self._database = stack.enter_context(contextlib.closing(_connect(path, stack)))
        self._database.text_factory = lambda text: text.decode(errors="replace")
        self._names: dict[int, str] = {}
        self._fault: sqlite3.Error | None = None
        counts = Counter(key for (key,) in self._rows("SELECT topic_id FROM messages"))
        tables = {name for (name,) in self._rows("SELECT name FROM sqlite_master")}
        definitions = {}
        if "message_definitions" in tables:
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            definitions = dict(self._rows(f"{query} WHERE encoding IN ('ros2msg', 'ros2idl')"))
        for key, name, kind, *others in self._rows("SELECT * FROM topics"):
            self._names[key], latched = name, is_latched(str(others))
            list_topic(
                self.topics, name, Topic(kind, definitions.get(kind) or "", counts[key], latched)
            )
        if self._fault:
            self._warn_of_lost_index(self._fault)

    def _rows(self, query: str) -> Iterator[tuple]:  # type: ignore[type-arg]
        """Yield as many rows as can be read."""
        try:
            yield from self._database.execute(query)
        except sqlite3.Error as error:
            self._fault = error

    def messages(self, wanted: Collection[str]) -> Iterator[Message]:
        names = {key: name for key, name in self._names.items() if name in wanted}
        query, last = "SELECT timestamp, id, topic_id, data FROM messages", (-(2**63), 0)
        if not self._fault:
            chosen = f"WHERE topic_id IN ({', '.join(f'{key:d}' for key in names)})"
            for time, number, key, data in self._rows(f"{query} {chosen} ORDER BY timestamp, id"):
                last = time, number
                yield names[key], time, data or b""
            if self._fault:
                self._warn(f"{self.path}: it is damaged ({self._fault}); using what is readable")
        # Then without the index, and of all topics: Python holds a row back until the next is read.
        for time, number, key, data in self._rows(query) if self._fault else ():
            is_sound = isinstance(data, bytes) and isinstance(time, int)
            if is_sound and key in names and (time, number) > last:
                yield names[key], time, data


def _connect(path: Path, stack: contextlib.ExitStack) -> sqlite3.Connection:
    """Open without changing the bag. A recorder that was cut off leaves a journal beside it."""
    beside = (path.with_name(path.name + ending) for ending in ("-wal", "-journal"))
    journals = [each for each in beside if each.is_file() and each.stat().st_size]
    if journals:  # applying one writes to the database, so that is done on a copy
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for file in (path, *journals):
            shutil.copyfile(file, folder / file.name)
        database = sqlite3.connect(folder / path.name)
    else:
        database = sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)
    with contextlib.suppress(sqlite3.Error):
        database.execute("PRAGMA writable_schema = ON")  # so that a short file is not refused whole
    return database
