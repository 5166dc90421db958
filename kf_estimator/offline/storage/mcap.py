"""MCAP: records of an opcode and a length, messages in chunks or loose, and maybe a summary."""

from __future__ import annotations

import bisect
import contextlib
import io
import operator
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Container, Iterator
from pathlib import Path
from typing import NamedTuple

from kf_estimator.offline.storage.part import (
    DAMAGE,
    LARGEST_RECORD,
    Message,
    Part,
    Topic,
    Warn,
    decompressed,
    is_latched,
    list_topic,
    read_sized,
)

_MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS = 2, 3, 4, 5, 6, 8, 11
_DATA_END = 15
_HEAD = struct.Struct("<BQ")
_MESSAGE_HEAD = struct.Struct("<BQH4xQ8x")  # with the record's head: channel and time
_CHUNK_HEAD = struct.Struct("<Q8xQI")  # first time, size and checksum of the records
_ENDING = struct.Struct("<BQQ12x8s")  # the footer, with the summary's place, and the magic
_LOOSE_BYTES = 2**20  # loose messages are taken in blocks of about this size
_TIME = operator.itemgetter(1)


class _Block(NamedTuple):
    """A chunk, or a run of loose records."""

    first_time: int
    place: int
    size: int
    channels: Collection[int] = ()
    """Empty if they are not known."""


class _Channel(NamedTuple):
    topic: str
    schema: int
    is_latched: bool


class McapPart(Part):
    def __init__(self, path: Path, stack: contextlib.ExitStack, warn: Warn) -> None:
        super().__init__(path, warn)
        self._file = stack.enter_context(path.open("rb"))
        self._schemas = {0: Topic("unknown", "")}
        self._channels: dict[int, _Channel] = {}
        self._blocks: list[_Block] = []
        self._counts: Counter[int] | None = None
        fault: object = None
        try:
            self._read_summary()
        except DAMAGE as error:
            fault, self._blocks, self._counts = error, [], None
        self._blocks = self._blocks or list(self._scan())
        counts, channels = self._counts, self._channels
        if counts is None or not all(
            k in channels and channels[k].schema in self._schemas for k in counts
        ):
            counts = Counter(key for block in self._blocks for key, _, _ in self._read(block, None))
        for key, (name, schema, latched) in channels.items():
            topic = self._schemas.get(schema, self._schemas[0])
            list_topic(self.topics, name, topic._replace(count=counts[key], is_latched=latched))
        if fault:
            self._warn_of_lost_index(fault)

    def _bytes(self, place: int, size: int) -> bytes:
        self._file.seek(place)
        return self._file.read(min(size, LARGEST_RECORD))

    def _read_summary(self) -> None:
        end = self._file.seek(0, io.SEEK_END) - _ENDING.size
        opcode, _, start, magic = _ENDING.unpack(self._bytes(max(end, 0), _ENDING.size))
        if (opcode, magic) != (_FOOTER, _MAGIC) or start > end:
            raise EOFError("its end is missing")
        for _ in self._records(self._bytes(start, end - start) if start else b"", ()):
            pass

    def _scan(self) -> Iterator[_Block]:
        """Find the blocks from the records' heads alone."""
        start = place = len(_MAGIC)
        first_time = None
        while len(head := self._bytes(place, _MESSAGE_HEAD.size)) == _MESSAGE_HEAD.size:
            opcode, size, _, time = _MESSAGE_HEAD.unpack(head)
            if opcode in (0, _FOOTER, _DATA_END) or size > LARGEST_RECORD:
                break
            if place > start and (opcode == _CHUNK or place - start > _LOOSE_BYTES):
                yield _Block(first_time or 0, start, place - start)
                start, first_time = place, None
            if opcode == _CHUNK:
                yield _Block(
                    struct.unpack_from("<Q", head, _HEAD.size)[0], place, _HEAD.size + size
                )
                start = place + _HEAD.size + size
            elif opcode == _MESSAGE and (first_time is None or time < first_time):
                first_time = time
            place += _HEAD.size + size
        if place > start:
            yield _Block(first_time or 0, start, place - start)

    def _read(self, block: _Block, wanted: Container[int] | None) -> list[tuple[int, int, bytes]]:
        """Return each message's channel, time and bytes. Blocks after a bad one may be sound."""
        found: list[tuple[int, int, bytes]] = []
        try:
            data = self._bytes(block.place, block.size)
            if data[0] == _CHUNK:
                data = _unpacked(data, is_whole=len(data) == block.size)
            found += self._records(data, wanted)
        except (*DAMAGE, IndexError) as error:
            self._warn(f"{self.path}: it is damaged at byte {block.place} ({error})")
        return found

    def _records(
        self, data: bytes, wanted: Container[int] | None
    ) -> Iterator[tuple[int, int, bytes]]:
        place, total, unpack = 0, len(data), _MESSAGE_HEAD.unpack_from
        while total - place >= _HEAD.size:
            if data[place] == _MESSAGE and total - place >= _MESSAGE_HEAD.size:
                _, size, key, time = unpack(data, place)
                end = place + _HEAD.size + size
                if end <= total and (wanted is None or key in wanted):
                    yield key, time, data[place + _MESSAGE_HEAD.size : end]
            else:
                opcode, size = _HEAD.unpack_from(data, place)
                end = place + _HEAD.size + size
                if end <= total:
                    self._take_note(opcode, io.BytesIO(data[place + _HEAD.size : end]))
            place = end

    def _take_note(self, opcode: int, body: io.BytesIO) -> None:
        if opcode == _SCHEMA:
            (key,) = struct.unpack("<H", body.read(2))
            name, encoding, definition = (read_sized(body) for _ in range(3))
            is_known = encoding in (b"ros2msg", b"ros2idl", b"omgidl")
            text = definition.decode(errors="replace") if is_known else ""
            self._schemas[key] = Topic(name.decode(), text)
        elif opcode == _CHANNEL:
            key, schema = struct.unpack("<HH", body.read(4))
            name, _, metadata = (read_sized(body) for _ in range(3))
            latched = is_latched(metadata.decode(errors="replace"))
            self._channels[key] = _Channel(name.decode(), schema, latched)
        elif opcode == _CHUNK_INDEX:
            first_time, place, size = struct.unpack("<Q8xQQ", body.read(32))
            indexed = {key for key, _ in struct.iter_unpack("<HQ", read_sized(body))}
            self._blocks.append(_Block(first_time, place, size, indexed))
        elif opcode == _STATISTICS:
            body.seek(42)
            self._counts = Counter(dict(struct.iter_unpack("<HQ", read_sized(body)))) or None

    def messages(self, wanted: Collection[str]) -> Iterator[Message]:
        names = {key: each.topic for key, each in self._channels.items() if each.topic in wanted}
        blocks = (
            b for b in self._blocks if not b.channels or not names.keys().isdisjoint(b.channels)
        )
        waiting: list[Message] = []
        for block in sorted(blocks, key=operator.itemgetter(0, 1)) if names else ():
            due = bisect.bisect_left(waiting, block.first_time, key=_TIME)  # blocks may overlap
            yield from waiting[:due]
            read = [(names[key], time, data) for key, time, data in self._read(block, names)]
            waiting = sorted(waiting[due:] + read, key=_TIME)
        yield from waiting


def _unpacked(chunk: bytes, *, is_whole: bool) -> bytes:
    body = io.BytesIO(chunk)
    body.seek(_HEAD.size)
    _, size, checksum = _CHUNK_HEAD.unpack(body.read(_CHUNK_HEAD.size))
    records = decompressed(read_sized(body), chunk[body.tell() + 8 :])
    if is_whole and (len(records) != size or (checksum and zlib.crc32(records) != checksum)):
        raise ValueError("a chunk fails its checksum")
    return records
