"""A recording in any of the forms that ROS writes, read as a stream of CDR messages."""

from __future__ import annotations

import contextlib
import functools
import re
import tempfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from kf_estimator.files import InputError
from kf_estimator.fusion.readings import RosMessage
from kf_estimator.messages import names
from kf_estimator.offline.storage import Message, Part, Topic, open_part
from kf_estimator.offline.storage.part import list_topic, zstd

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore

_PART = re.compile(r"(.*)\.(mcap|db3|bag)(\.zstd|\.active)?")
# rosbag2 names the files of a split bag NAME_0 or, from Lyrical on, 0_NAME_TIME.
_SPLIT = re.compile(r"\d+_(.*?)_\d{4}[\d_T:.-]{10,}|(.*?)(?:_\d+)?")
_ZSTD = b"\x28\xb5\x2f\xfd"  # a CDR message starts with a zero, so this is a compressed one
_LARGEST_MESSAGE, _MOST_PADDING = 2**28, 32


class Bag:
    """A folder or a single file. It needs no metadata.yaml, since each file describes itself."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self.topics: dict[str, Topic] = {}
        self._stack = contextlib.ExitStack()
        self._parts: list[Part] = []
        self._listed_count = 0

    def __enter__(self) -> Bag:
        with contextlib.ExitStack() as stack:
            files = self._files()
            for file in files:
                try:
                    self._parts.append(open_part(self._unpacked(file, stack), stack, self._warn))
                except InputError as error:
                    if len(files) == 1:
                        raise
                    self._warn(f"{error}; going on without it")
            self._stack = stack.pop_all()
        for part in self._parts:
            for name, topic in part.topics.items():
                kind = names.TF if topic.type == "tf/msg/tfMessage" else topic.type
                list_topic(self.topics, _absolute(name), topic._replace(type=kind))
        held = sum(topic.count for topic in self.topics.values())
        if held < self._listed_count:
            self._warn(f"{self.path}: it lists {self._listed_count} messages, and holds {held}")
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def _files(self) -> list[Path]:
        path = self.path.parent if self.path.name == "metadata.yaml" else self.path
        if not path.exists():
            raise InputError(f"{path}: there is no such bag")
        if not path.is_dir():
            return [path]
        files = [file for file in path.iterdir() if _PART.fullmatch(file.name) and file.is_file()]
        files = [
            file for file in files if not (file.suffix == ".zstd" and file.with_suffix("") in files)
        ]
        metadata = path / "metadata.yaml"
        if metadata.is_file():
            text = metadata.read_text(errors="replace")
            listed = set(
                re.findall(
                    r"^\s*- (?:path: )?[\"']?(?:.*/)?(.+\.(?:mcap|db3)(?:\.zstd)?)", text, re.M
                )
            )
            total = re.search(r"^  message_count: (\d+)", text, re.M)
            self._listed_count = int(total[1]) if total else 0
            for name in sorted(listed - {file.name for file in files}):
                self._warn(f"{metadata}: {name} is missing")
            files = [file for file in files if file.name in listed] or files
        stems = {_bag_name(file) for file in files}
        if not stems or (len(stems) > 1 and not metadata.is_file()):
            held = f"several bags ({', '.join(sorted(stems)[:5])})" if stems else "no bag files"
            raise InputError(f"{path}: the folder holds {held}; name a bag")
        return sorted(files, key=lambda file: [int(n) for n in re.findall(r"\d+", file.name)])

    def _unpacked(self, file: Path, stack: contextlib.ExitStack) -> Path:
        if file.suffix != ".zstd":
            return file
        unpacked = Path(stack.enter_context(tempfile.TemporaryDirectory()), file.stem)
        with zstd().open(file, "rb") as source, unpacked.open("wb") as target:
            try:
                while block := source.read1(2**16):
                    target.write(block)
            except (zstd().ZstdError, EOFError) as error:
                self._warn(f"{file}: it is damaged ({error})")
        return unpacked

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the topics' messages in the order of recording."""
        for part in self._parts:
            wanted = {name: _absolute(name) for name in part.topics if _absolute(name) in topics}
            count, listed = 0, sum(part.topics[name].count for name in wanted)
            for name, time, data in part.messages(wanted):
                if part.is_ros1 or data.startswith(_ZSTD):
                    data = self._as_cdr(part, wanted[name], data)
                count += 1
                yield wanted[name], time, data
            if count < listed:
                shown = ", ".join(sorted(wanted)[:5]) + ", ..." * (len(wanted) > 5)
                self._warn(
                    f"{part.path}: only {count} of its {listed} messages on {shown} were read"
                )

    def _as_cdr(self, part: Part, topic: str, data: bytes) -> bytes:
        """What cannot be converted becomes an empty message, which is counted as malformed."""
        store = self._types(self.topics[topic]) if part.is_ros1 else None
        try:
            if store is not None:
                return bytes(store.ros1_to_cdr(data, self.topics[topic].type))
            return zstd().ZstdDecompressor().decompress(data, _LARGEST_MESSAGE)
        except Exception:  # rosbags has no one class for bad bytes
            return b""

    def deserializer(self, topic: str) -> Callable[[bytes], RosMessage]:
        """Return what makes message objects of a topic, by the bag's own definition."""
        about = self.topics[topic]

        def deserialize(data: bytes) -> RosMessage:
            from rosbags.serde import SerdeError

            store = self._types(about)
            for padding in range(0, _MOST_PADDING, 4):  # which rclpy leaves, and rosbags refuses
                with contextlib.suppress(SerdeError):
                    return store.deserialize_cdr(data[: len(data) - padding], about.type)
            return store.deserialize_cdr(data, about.type)

        return deserialize

    def _types(self, topic: Topic) -> Typestore:
        try:
            return _typestore(topic.type, topic.definition, any(p.is_ros1 for p in self._parts))
        except Exception as error:
            raise InputError(
                f"{self.path}: it has no usable definition of {topic.type}: {error}"
            ) from None


def _bag_name(file: Path) -> str:
    match = _SPLIT.fullmatch(_PART.sub(r"\1", file.name))
    assert match is not None
    return match[1] or match[2] or ""


def _absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


@functools.lru_cache(maxsize=64)
def _typestore(kind: str, definition: str, is_ros1: bool) -> Typestore:
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    # ROS 1's messages have Humble's layouts, apart from the header, which the conversion knows.
    standard = get_typestore(Stores.ROS2_HUMBLE)
    if definition.startswith("=" * 80):
        sections = definition.split("=" * 80 + "\n")[1:]
        found = {
            k: v for text in sections for k, v in get_types_from_idl(text.split("\n", 1)[1]).items()
        }
    else:
        found = get_types_from_msg(definition, kind) if definition else {}
    # rosbags turns definitions into Python source, so only plain names may reach it.
    for name, (constants, members) in found.items():
        words = [name, *(each[0] for each in constants), *(each[0] for each in members)]
        if not all(re.fullmatch(r"[\w/]+", word, re.ASCII) for word in words):
            raise ValueError(f"{name!r} has a name that is not plain")
    known = dict(standard.fielddefs)
    store = get_typestore(Stores.EMPTY)
    store.register({**found, **known} if is_ros1 else {**known, **found})
    store.get_msgdef(kind)
    return store
