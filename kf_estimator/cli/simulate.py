from __future__ import annotations

import argparse
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from kf_estimator.config.loading import make_settings
from kf_estimator.config.writing import block_text
from kf_estimator.files import InputError
from kf_estimator.fusion.frames import Transform
from kf_estimator.offline import simulator
from kf_estimator.offline.outputs import tum_line
from kf_estimator.offline.recording import write_bag
from kf_estimator.startup import command_line

_FILES = {"simulated.mcap", "metadata.yaml", "truth.tum", "config.yaml"}
_LONGEST = 4 * 3600

Poses = Iterable[tuple[int, Transform]]


def run(arguments: argparse.Namespace) -> None:
    folder: Path = arguments.output
    if not 1 <= arguments.duration <= _LONGEST or arguments.seed < 0:
        raise InputError(f"--duration must be 1 to {_LONGEST} seconds, and --seed not negative")
    held = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    if folder.is_file() or held & _FILES:
        raise InputError(
            f"{folder}: it is a file, or holds a bag or configuration; name a new folder"
        )
    folder.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as temporary:
        bag = Path(temporary, "simulated")
        write = _write_rover if arguments.kind == "rover" else _write_kind
        parameters, poses = write(bag, arguments)
        (bag / "config.yaml").write_text(block_text("/**", parameters))
        with (bag / "truth.tum").open("w") as truth:
            truth.writelines(tum_line(stamp, *pose) for stamp, pose in poses)
        for name in _FILES:
            os.replace(bag / name, folder / name)
    print(f"wrote {arguments.duration:g} s to {folder}. Next:")
    options = "-c", folder / "config.yaml", "-o", "out.tum", "--truth", folder / "truth.tum"
    print(" ", command_line("replay", folder, *options))


def _write_rover(bag: Path, arguments: argparse.Namespace) -> tuple[dict[str, object], Poses]:
    simulation = simulator.Simulation(
        simulator.Scenario(duration=arguments.duration), arguments.seed
    )
    messages = ((time, simulator.TOPICS[name], each) for time, name, each in simulation.readings())
    write_bag(bag, messages, simulator.MOUNTS)
    places = range(0, len(simulation.stamps), 20)
    return simulator.configuration(), (
        (int(simulation.stamps[k]), simulation.pose(k)) for k in places
    )


def _write_kind(bag: Path, arguments: argparse.Namespace) -> tuple[dict[str, object], Poses]:
    from kf_estimator.offline.simulation import courses, kinds  # scipy is slow to import

    draw, times = np.random.default_rng(arguments.seed), courses.seconds(arguments.duration)
    course, readings, parameters = kinds.KINDS[arguments.kind](draw, times)
    topics = {name: "/" + each.topic[0] for name, each in make_settings(parameters).sensors.items()}
    messages = [(each.stamp, topics[name], each) for name in readings for each in readings[name]]
    write_bag(bag, sorted(messages, key=lambda message: message[0]), {})
    places, stamps = course.samples(100)
    poses = map(Transform, course.positions[places], course.attitudes[places].as_quat())
    return parameters, zip(stamps, poses, strict=True)
