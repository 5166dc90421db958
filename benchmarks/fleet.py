"""Simulated robots through init, tune and replay, each beside a filter with the true settings.

python benchmarks/fleet.py [--first SEED] [--count N] [--keep FOLDER]

Seeds below 3000 are for development; the figures in docs/ are of those from 3000 on.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from accuracy import rmse, run  # first, since it limits numpy's threads

# isort: split
import numpy as np
from fleet_robots import DATUM, Robot

from kf_estimator.config.writing import block_text
from kf_estimator.offline.recording import write_bag

CLOSE, FAR, LEAST_SHARE_CLOSE = 1.5, 5.0, 0.95
FAILURE = "the draft does not work"


class Outcome(NamedTuple):
    untuned: float
    tuned: float
    """Both are errors over that with the true settings."""
    is_warned: bool


def measure(robot, work):
    bag, out = work / "bag", work / "out.tum"
    true, draft, tuned = (work / f"{name}.yaml" for name in ("true", "draft", "tuned"))
    write_bag(bag, robot.messages, robot.mounts)
    true.write_text(block_text("/**", robot.parameters))
    given = ["--datum", *DATUM] if "datum" in robot.parameters else []
    if robot.landmarks:
        rows = (f"{name},{x},{y},{z}\n" for name, (x, y, z) in robot.landmarks.items())
        (work / "landmarks.csv").write_text("id,x,y,z\n" + "".join(rows))
        given += ["--landmarks", work / "landmarks.csv"]
    printed = run("init", bag, "-o", draft, *given) + run("tune", bag, "-c", draft, "-o", tuned)
    (work / "printed.txt").write_text(printed)

    def error(config):
        run("replay", bag, "-c", config, "-o", out, "--set", "frequency=5")
        return rmse(out, robot.truth(), robot.axes)

    best = error(true)
    return Outcome(error(draft) / best, error(tuned) / best, FAILURE in printed)


def summary(name, outcomes):
    untuned, tuned, is_warned = np.array(outcomes).T
    shares = [f"{100 * np.mean(each <= CLOSE):.0f} %" for each in (untuned, tuned)]
    ratios = [f"{np.median(tuned):.2f}", f"{tuned.max():.1f}"]
    counts = [int(np.sum((tuned > FAR) & (is_warned == 0))), int(is_warned.sum())]
    return "| " + " | ".join(map(str, [name, len(outcomes), *shares, *ratios, *counts])) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000, metavar="SEED")
    parser.add_argument("--count", type=int, default=200, metavar="N")
    parser.add_argument("--keep", type=Path, help="a new folder for the bags and configurations")
    options, by_kind = parser.parse_args(), defaultdict(list)
    for seed in range(options.first, options.first + options.count):
        robot = Robot(seed)
        with tempfile.TemporaryDirectory() as temporary:
            (work := (options.keep or Path(temporary)) / str(seed)).mkdir(parents=True)
            by_kind[robot.kind].append(outcome := measure(robot, work))
        ratios = f"{outcome.untuned:.2f} untuned, {outcome.tuned:.2f} tuned"
        print(f"{seed} {robot.kind}: {ratios}{', warned' * outcome.is_warned}", flush=True)
    everyone = [each for outcomes in by_kind.values() for each in outcomes]
    print(
        f"\n| kind | robots | within {CLOSE}, untuned | tuned | median | worst"
        f" | over {FAR:g}, unwarned | warned |\n" + "|---" * 8 + "|"
    )
    for name, outcomes in [*by_kind.items(), ("all", everyone)]:
        print(summary(name, outcomes))
    is_close = np.mean([each.tuned <= CLOSE for each in everyone]) >= LEAST_SHARE_CLOSE
    return not is_close or any(each.tuned > FAR and not each.is_warned for each in everyone)


if __name__ == "__main__":
    raise SystemExit(main())
