"""The command line's grammar, apart from the commands so that `--help` is instant."""

from __future__ import annotations

import argparse
from pathlib import Path

from kf_estimator import __version__

_BAG = "a ROS 2 bag's folder, an .mcap or .db3 file, or a ROS 1 .bag"


def _choice_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--node", metavar="NAME", help="the block to use, if the file has several")
    command.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="change a parameter, such as filter=ukf or sensors.gps.noise=2.0",
    )


def _static_tf_option(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--static-tf",
        action="append",
        nargs=8,
        default=[],
        metavar=("X", "Y", "Z", "ROLL", "PITCH", "YAW", "PARENT", "CHILD"),
        help="a transform that the bag lacks; may be repeated",
    )


def _page(text: str) -> Path:
    if not text.lower().endswith((".html", ".htm")):
        raise argparse.ArgumentTypeError(f"{text}: a report must end in .html")
    return Path(text)


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="kf-estimator", description="Record a bag, then init, tune and launch."
    )
    root.add_argument("--version", action="version", version=__version__)
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    simulate = command(
        "simulate", "write a bag of a simulated robot, with truth.tum and config.yaml"
    )
    simulate.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    kinds = "rover", "imu_only", "drone", "underwater", "car", "uwb_tag"
    simulate.add_argument("--kind", choices=kinds, default=kinds[0], help="by default a rover")
    simulate.add_argument("--seed", type=int, default=0, metavar="N")
    simulate.add_argument("--duration", type=float, default=120.0, metavar="SECONDS")

    init = command("init", "draft a configuration from a bag")
    init.add_argument("bag", type=Path, metavar="BAG", help=_BAG)
    init.add_argument("-o", "--output", type=Path, required=True, metavar="CONFIG")
    init.add_argument("--topics", nargs="+", default=[], metavar="T", help="use these; * matches")
    init.add_argument("--datum", nargs=3, type=float, metavar=("LAT", "LON", "ALT"))
    init.add_argument("--landmarks", type=Path, metavar="CSV", help="columns id, x, y, z")
    _static_tf_option(init)

    check = command("check", "check a configuration, and whether it suits a bag")
    check.add_argument("config", type=Path, metavar="CONFIG")
    check.add_argument("--bag", type=Path, metavar="BAG", help=_BAG)
    _choice_options(check)
    _static_tf_option(check)

    replay = command("replay", "write what the node would have published on a bag")
    replay.add_argument("bag", type=Path, metavar="BAG", help=_BAG)
    replay.add_argument("-c", "--config", type=Path, required=True, metavar="CONFIG")
    replay.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help=".tum, .csv or .mcap"
    )
    replay.add_argument("--smooth", action="store_true", help="use later readings too")
    replay.add_argument("--report", type=_page, metavar="HTML")
    replay.add_argument("--truth", type=Path, metavar="TUM", help="a trajectory to score against")
    _choice_options(replay)
    _static_tf_option(replay)

    tune = command("tune", "learn noise, delays and calibration from bags, with no ground truth")
    tune.add_argument("bags", type=Path, nargs="+", metavar="BAG", help=_BAG)
    tune.add_argument("-c", "--config", type=Path, required=True, metavar="CONFIG")
    tune.add_argument("-o", "--output", type=Path, required=True, metavar="TUNED")
    tune.add_argument("--report", type=_page, metavar="HTML")
    tune.add_argument("--node", metavar="NAME", help="the block to tune, if the file has several")
    tune.add_argument(
        "--learn",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME",
        help="learn these of your own model's model_parameters too",
    )
    _static_tf_option(tune)

    migrate = command("migrate", "rewrite a robot_localization file as a short native one")
    migrate.add_argument("config", type=Path, metavar="CONFIG")
    migrate.add_argument("-o", "--output", type=Path, required=True, metavar="NATIVE")
    migrate.add_argument("--node", metavar="NAME", help="only this block; by default all")

    precompile = command("compile", "compile the filters now, so that the node starts quickly")
    precompile.add_argument(
        "config", type=Path, nargs="?", metavar="CONFIG", help="only what this needs"
    )
    return root
