"""Writing a replay's outputs as TUM, CSV or MCAP."""

from __future__ import annotations

import contextlib
import csv
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from rosbags.typesys.store import Typestore

from kf_estimator.core.rotations import Quaternion, Triple
from kf_estimator.files import InputError, replacing
from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages.pipeline import Output, Pipeline

Write = Callable[[Output], object]


def seconds(stamp: int) -> str:
    """Spell a stamp exactly; a float would round it to a quarter of a microsecond."""
    whole, fraction = divmod(abs(stamp), SECOND)
    return f"{'-' * (stamp < 0)}{whole}.{fraction:09d}"


def tum_line(stamp: int, position: Triple, orientation: Quaternion) -> str:
    # This format is the quickest, and a replay spends much of its time here.
    values = seconds(stamp), *position, *orientation
    return "%s %.6f %.6f %.6f %.9f %.9f %.9f %.9f\n" % values  # noqa: UP031


@functools.cache
def standard_types() -> Typestore:
    return get_typestore(Stores.ROS2_JAZZY)


@contextlib.contextmanager
def _tum(path: Path, pipeline: Pipeline) -> Iterator[Write]:
    def write(output: Output) -> None:
        estimate = output.robot
        file.write(tum_line(estimate.stamp, estimate.position, estimate.orientation))

    with path.open("w", encoding="ascii") as file:
        yield write


@contextlib.contextmanager
def _csv(path: Path, pipeline: Pipeline) -> Iterator[Write]:
    # A spreadsheet would run a name that starts like a formula.
    names = [
        f"'{name}" if name[0] in "=+-@" else name for name in pipeline.estimator.system.space.names
    ]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *names, *(f"{name}_sigma" for name in names)])

        def write(output: Output) -> None:
            estimate = output.estimate
            values = (f"{value:.10g}" for value in estimate.values.tolist())
            sigmas = (f"{sigma:.6g}" for sigma in estimate.sigmas.tolist())
            writer.writerow([seconds(estimate.stamp), *values, *sigmas])

        yield write


@contextlib.contextmanager
def _mcap(path: Path, pipeline: Pipeline) -> Iterator[Write]:
    folder, channels = path.parent / "bag", []
    with Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        for topic, (kind, encode) in pipeline.topics().items():
            name = "/" + topic.replace("~", "estimator").lstrip("/")
            channels.append((writer.add_connection(name, kind, typestore=standard_types()), encode))

        def write(output: Output) -> None:
            for connection, encode in channels:
                if data := encode(output):
                    writer.write(connection, output.estimate.stamp, data)

        yield write
    (folder / "bag.mcap").rename(path)


FORMATS = {".tum": _tum, ".csv": _csv, ".mcap": _mcap}


@contextlib.contextmanager
def writing(path: Path, pipeline: Pipeline) -> Iterator[Write]:
    """Yield what writes one output. The file appears when the block completes."""
    ending = path.suffix.lower()
    if ending not in FORMATS:
        raise InputError(f"{path}: the output must end in {', '.join(FORMATS)}")
    if ending == ".tum" and not pipeline.is_robot:
        raise InputError(f"{path}: only a robot model has a pose; write .csv or .mcap")
    with replacing(path) as temporary, FORMATS[ending](temporary, pipeline) as write:
        yield write
