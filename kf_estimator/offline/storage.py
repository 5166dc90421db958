"""One file of a bag: MCAP, sqlite3 or ROS 1, through rosbags or, if cut off, through salvage."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rosbags import rosbag1, rosbag2

from kf_estimator.files import InputError
from kf_estimator.offline import salvage
from kf_estimator.offline.salvage import Message, Topic

_SALVAGERS = {".mcap": salvage.mcap, ".db3": salvage.sqlite, ".bag": salvage.ros1}
_MAGIC = {b"\x89MCAP": ".mcap", b"SQLite format": ".db3", b"#ROSBAG V2": ".bag"}


class Part(NamedTuple):
    path: Path
    is_ros1: bool
    topics: dict[str, Topic]
    messages: Callable[[Collection[str]], Iterator[Message]]


def open_part(path: Path, stack: contextlib.ExitStack, warn: Callable[[str], None]) -> Part:
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    kind = next((ending for magic, ending in _MAGIC.items() if start.startswith(magic)), None)
    if kind is None:
        raise InputError(f"{path}: this is no MCAP, sqlite3 or ROS 1 bag")

    def salvaged(wanted: Collection[str], topics: dict[str, Topic]) -> Iterator[Message]:
        return (message for message in _SALVAGERS[kind](path, topics) if message[0] in wanted)

    try:
        reader: Any = stack.enter_context((rosbag1 if kind == ".bag" else rosbag2).Reader(path))
    except Exception as error:  # damaged files raise anything, from struct's errors to sqlite's
        topics: dict[str, Topic] = {}
        for name, _, _ in _SALVAGERS[kind](path, topics):
            topics[name] = topics[name]._replace(count=topics[name].count + 1)
        count = sum(topic.count for topic in topics.values())
        warn(f"{path}: it is cut off or damaged ({error}); using the {count} readable messages")
        return Part(path, kind == ".bag", topics, lambda wanted: salvaged(wanted, {}))

    def messages(wanted: Collection[str]) -> Iterator[Message]:
        connections = [each for each in reader.connections if each.topic in wanted]
        count = 0
        try:
            for connection, time, data in reader.messages(connections) if connections else ():
                count += 1
                yield connection.topic, time, bytes(data)
        except Exception as error:
            warn(f"{path}: it is damaged after {count} messages ({error}); using what is readable")
            yield from itertools.islice(salvaged(wanted, {}), count, None)

    topics = {}
    for each in reader.connections:
        earlier = topics[each.topic].count if each.topic in topics else 0
        if each.msgcount or not earlier:
            topics[each.topic] = Topic(each.msgtype, each.msgdef.data, earlier + each.msgcount)
    return Part(path, kind == ".bag", topics, messages)
