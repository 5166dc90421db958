"""What the readers of all formats share."""

from __future__ import annotations

import bz2
import re
import struct
import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple

Message = tuple[str, int, bytes]
"""Topic, time of recording, and the serialized message."""
Warn = Callable[[str], None]

LARGEST_RECORD = 2**30
DAMAGE = (struct.error, ValueError, KeyError, OSError, RuntimeError, EOFError)
"""What reading bytes that make no sense may raise."""

_LATCHED = re.compile(r"durability: (1|transient_local)\b")


class Topic(NamedTuple):
    type: str
    definition: str
    count: int = 0  # type: ignore[assignment]
    is_latched: bool = False


class Part:
    """A file's topics, with the counts that it lists, and its messages."""

    is_ros1 = False

    def __init__(self, path: Path, warn: Warn) -> None:
        self.path, self._warn = path, warn
        self.topics: dict[str, Topic] = {}

    def messages(self, wanted: Collection[str]) -> Iterator[Message]:
        """Yield the topics' messages in the order of recording."""
        raise NotImplementedError

    def _warn_of_lost_index(self, cause: object) -> None:
        count = sum(topic.count for topic in self.topics.values())
        self._warn(
            f"{self.path}: it is cut off or damaged ({cause}); using the {count} readable messages"
        )


def list_topic(topics: dict[str, Topic], name: str, topic: Topic) -> None:
    """Enter a topic, which other publishers or files may have entered already."""
    earlier = topics.get(name, topic._replace(count=0))
    kept = topic if topic.count or not earlier.count else earlier
    topics[name] = kept._replace(
        count=earlier.count + topic.count, is_latched=earlier.is_latched or topic.is_latched
    )


def is_latched(offered_qos: str) -> bool:
    return bool(_LATCHED.search(offered_qos))


def zstd() -> ModuleType:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def decompressed(compression: bytes, data: bytes) -> bytes:
    """Return as much as there is of a chunk, which may be cut off."""
    if compression == b"zstd":
        try:
            return zstd().ZstdDecompressor().decompress(data, LARGEST_RECORD)
        except zstd().ZstdError as error:
            raise ValueError(error) from None
    if compression == b"lz4":
        import lz4.frame

        return lz4.frame.LZ4FrameDecompressor().decompress(data)
    if compression == b"bz2":
        return bz2.BZ2Decompressor().decompress(data, LARGEST_RECORD)
    if compression not in (b"", b"none"):
        raise ValueError(f"its compression {compression!r} is unknown")
    return data


def read_sized(stream: IO[bytes]) -> bytes:
    """Read a 32-bit length and that many bytes."""
    (size,) = struct.unpack("<I", stream.read(4))
    data = stream.read(min(size, LARGEST_RECORD))
    if len(data) < size:
        raise EOFError("a record is cut short")
    return data
