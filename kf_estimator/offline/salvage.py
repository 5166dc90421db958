"""Reading a bag from its start, without the index that a power loss never let it write.

Each reader fills `topics` as it meets them, and stops quietly where the file stops making sense.
"""

from __future__ import annotations

import bz2
import contextlib
import io
import sqlite3
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import lz4.frame

from kf_estimator.messages.names import full_type

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

Message = tuple[str, int, bytes]
"""Topic, time of recording, and the serialized message."""

_DAMAGE = (struct.error, ValueError, KeyError, OSError, RuntimeError, EOFError, zstd.ZstdError)
_LARGEST_RECORD = 2**30


class Topic(NamedTuple):
    type: str
    definition: str
    count: int = 0  # type: ignore[assignment]


def _decompressed(compression: bytes, data: bytes) -> IO[bytes]:
    """Return as much as there is of a chunk, which may be cut off."""
    if compression == b"zstd":
        data = zstd.ZstdDecompressor().decompress(data, _LARGEST_RECORD)
    elif compression == b"lz4":
        data = lz4.frame.LZ4FrameDecompressor().decompress(data)
    elif compression == b"bz2":
        data = bz2.BZ2Decompressor().decompress(data, _LARGEST_RECORD)
    return io.BytesIO(data)


def _sized(stream: IO[bytes]) -> bytes:
    """Read a 32-bit length and that many bytes."""
    (size,) = struct.unpack("<I", stream.read(4))
    data = stream.read(min(size, _LARGEST_RECORD))
    if len(data) < size:
        raise EOFError
    return data


def mcap(path: Path, topics: dict[str, Topic]) -> Iterator[Message]:
    schemas: dict[int, Topic] = {}
    channels: dict[int, str] = {}

    def records(stream: IO[bytes], is_chunk: bool) -> Iterator[Message]:
        while len(head := stream.read(9)) == 9:
            opcode, size = struct.unpack("<BQ", head)
            content = stream.read(min(size, _LARGEST_RECORD))
            body = io.BytesIO(content)
            if opcode == 6 and not is_chunk:
                body.seek(28)
                compression = _sized(body)
                with contextlib.suppress(*_DAMAGE):  # the chunks after a bad one may be sound
                    yield from records(_decompressed(compression, body.read()[8:]), True)
            elif len(content) < size or opcode == 0:
                return
            elif opcode == 3:
                (key,) = struct.unpack("<H", body.read(2))
                name, _, definition = (_sized(body).decode() for _ in range(3))
                schemas[key] = Topic(name, definition)
            elif opcode == 4:
                key, schema = struct.unpack("<HH", body.read(4))
                channels[key] = _sized(body).decode()
                topics.setdefault(channels[key], schemas[schema])
            elif opcode == 5:
                key, _, time = struct.unpack_from("<HIQ", content)
                yield channels[key], time, content[22:]

    with path.open("rb") as file, contextlib.suppress(*_DAMAGE):
        file.seek(8)
        yield from records(file, False)


def ros1(path: Path, topics: dict[str, Topic]) -> Iterator[Message]:
    connections: dict[bytes, str] = {}

    def fields(data: bytes) -> dict[bytes, bytes]:
        stream, found = io.BytesIO(data), {}
        while stream.tell() < len(data):
            name, _, value = _sized(stream).partition(b"=")
            found[name] = value
        return found

    def records(stream: IO[bytes], is_chunk: bool) -> Iterator[Message]:
        while True:
            header = fields(_sized(stream))
            if header[b"op"] == b"\x05" and not is_chunk:
                (size,) = struct.unpack("<I", stream.read(4))  # zero, in the chunk left open
                data = stream.read(size or _LARGEST_RECORD)
                with contextlib.suppress(*_DAMAGE):
                    yield from records(_decompressed(header[b"compression"], data), True)
                continue
            data = _sized(stream)
            if header[b"op"] == b"\x07":
                about = fields(data)
                name = connections[header[b"conn"]] = header[b"topic"].decode()
                kind, definition = about[b"type"].decode(), about[b"message_definition"].decode()
                topics.setdefault(name, Topic(full_type(kind), definition))
            elif header[b"op"] == b"\x02":
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield connections[header[b"conn"]], seconds * 10**9 + nanoseconds, data

    with path.open("rb") as file, contextlib.suppress(*_DAMAGE):
        file.readline(16)
        yield from records(file, False)


def sqlite(path: Path, topics: dict[str, Topic]) -> Iterator[Message]:
    address = f"{path.resolve().as_uri()}?immutable=1"
    with (
        contextlib.suppress(sqlite3.Error, KeyError, TypeError),
        contextlib.closing(sqlite3.connect(address, uri=True)) as database,
    ):
        database.execute("PRAGMA writable_schema = ON")  # so that a short file is not refused whole
        names = {}
        for key, name, kind in database.execute("SELECT id, name, type FROM topics"):
            names[key] = name
            topics.setdefault(name, Topic(kind, ""))
        for key, time, data in database.execute("SELECT topic_id, timestamp, data FROM messages"):
            yield names[key], time, bytes(data)
