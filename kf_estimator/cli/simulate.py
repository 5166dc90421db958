from __future__ import annotations

import argparse
import os
import tempfile
from pathlib import Path

from kf_estimator.config.writing import block_text
from kf_estimator.files import InputError
from kf_estimator.offline import simulator
from kf_estimator.offline.outputs import tum_line
from kf_estimator.offline.recording import write_bag
from kf_estimator.startup import command_line

_FILES = {"simulated.mcap", "metadata.yaml", "truth.tum", "config.yaml"}
_LONGEST = 4 * 3600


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

    simulation = simulator.Simulation(
        simulator.Scenario(duration=arguments.duration), arguments.seed
    )
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as temporary:
        bag = Path(temporary, "simulated")
        messages = (
            (time, simulator.TOPICS[name], each) for time, name, each in simulation.readings()
        )
        write_bag(bag, messages, simulator.MOUNTS)
        (bag / "config.yaml").write_text(block_text("/**", simulator.configuration()))
        with (bag / "truth.tum").open("w") as truth:
            for index in range(0, len(simulation.stamps), 20):
                truth.write(tum_line(int(simulation.stamps[index]), *simulation.pose(index)))
        for name in _FILES:
            os.replace(bag / name, folder / name)
    print(f"wrote {arguments.duration:g} s to {folder}. Next:")
    options = "-c", folder / "config.yaml", "-o", "out.tum", "--truth", folder / "truth.tum"
    print(" ", command_line("replay", folder, *options))
