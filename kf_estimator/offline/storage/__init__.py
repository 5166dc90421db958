"""One file of a bag: MCAP, sqlite3 or ROS 1.

The first two are read here and not by rosbags, which refuses or misreads several layouts that
rosbag2 writes, and gives nothing of a file that a power loss left without its index.
"""

from __future__ import annotations

import contextlib
from pathlib import Path

from kf_estimator.files import InputError
from kf_estimator.offline.storage.mcap import McapPart
from kf_estimator.offline.storage.part import Message, Part, Topic, Warn
from kf_estimator.offline.storage.ros1 import Ros1Part
from kf_estimator.offline.storage.sqlite import SqlitePart

__all__ = ["Message", "Part", "Topic", "open_part"]

_BY_MAGIC = {b"\x89MCAP": McapPart, b"SQLite format": SqlitePart, b"#ROSBAG V2": Ros1Part}


def open_part(path: Path, stack: contextlib.ExitStack, warn: Warn) -> Part:
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    for magic, kind in _BY_MAGIC.items():
        if start.startswith(magic):
            return kind(path, stack, warn)
    raise InputError(f"{path}: this is no MCAP, sqlite3 or ROS 1 bag")
