"""ROS 1's bags: through rosbags or, if a power loss left one without its index, here."""

from __future__ import annotations

import contextlib
import io
import itertools
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

from kf_estimator.messages.names import full_type
from kf_estimator.offline.storage.part import (
    DAMAGE,
    LARGEST_RECORD,
    Message,
    Part,
    Topic,
    Warn,
    decompressed,
    list_topic,
    read_sized,
)


class Ros1Part(Part):
    is_ros1 = True

    def __init__(self, path: Path, stack: contextlib.ExitStack, warn: Warn) -> None:
        from rosbags import rosbag1  # slow to import

        super().__init__(path, warn)
        self._reader: rosbag1.Reader | None = None
        try:
            self._reader = stack.enter_context(rosbag1.Reader(path))
        except Exception as error:  # damaged files raise anything
            met: dict[str, Topic] = {}
            for name, count in Counter(name for name, _, _ in _salvaged(path, met)).items():
                list_topic(self.topics, name, met[name]._replace(count=count))
            self._warn_of_lost_index(error)
            return
        for each in self._reader.connections:
            latched = bool(getattr(each.ext, "latching", False))
            list_topic(
                self.topics,
                each.topic,
                Topic(each.msgtype, each.msgdef.data, each.msgcount, latched),
            )

    def messages(self, wanted: Collection[str]) -> Iterator[Message]:
        count = 0
        if self._reader is not None:
            connections = [each for each in self._reader.connections if each.topic in wanted]
            try:
                for connection, time, data in self._reader.messages(connections) if wanted else ():
                    count += 1
                    yield connection.topic, time, bytes(data)
                return
            except Exception as error:
                self._warn(f"{self.path}: it is damaged ({error}); using what is readable")
        readable = (each for each in _salvaged(self.path, {}) if each[0] in wanted)
        yield from itertools.islice(readable, count, None)


def _salvaged(path: Path, topics: dict[str, Topic]) -> Iterator[Message]:
    """Read from the start, filling `topics`, until the file stops making sense."""
    connections: dict[bytes, str] = {}

    def fields(data: bytes) -> dict[bytes, bytes]:
        stream, found = io.BytesIO(data), {}
        while stream.tell() < len(data):
            name, _, value = read_sized(stream).partition(b"=")
            found[name] = value
        return found

    def records(stream: IO[bytes], is_chunk: bool) -> Iterator[Message]:
        while True:
            header = fields(read_sized(stream))
            if header[b"op"] == b"\x05" and not is_chunk:
                (size,) = struct.unpack("<I", stream.read(4))  # zero, in the chunk left open
                data = stream.read(size or LARGEST_RECORD)
                with contextlib.suppress(*DAMAGE):
                    yield from records(io.BytesIO(decompressed(header[b"compression"], data)), True)
                continue
            data = read_sized(stream)
            if header[b"op"] == b"\x07":
                about = fields(data)
                name = connections[header[b"conn"]] = header[b"topic"].decode()
                kind, definition = about[b"type"].decode(), about[b"message_definition"].decode()
                topics.setdefault(name, Topic(full_type(kind), definition))
            elif header[b"op"] == b"\x02":
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield connections[header[b"conn"]], seconds * 10**9 + nanoseconds, data

    with path.open("rb") as file, contextlib.suppress(*DAMAGE):
        file.readline(16)
        yield from records(file, False)
