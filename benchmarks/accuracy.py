"""The accuracy table: init, tune and replay, unedited, on each recording. Truth only scores.

python benchmarks/accuracy.py [NAME ...] [--untuned] [--smooth] [--halves] [--filters]
"""

import argparse
import contextlib
import io
import json
import os
import sys
import tempfile
import time
from pathlib import Path

from kf_estimator import cli
from kf_estimator.startup import limit_blas_threads

limit_blas_threads()

import numpy as np  # noqa: E402
from rosbags.rosbag2 import Reader, StoragePlugin, Writer  # noqa: E402
from scipy.spatial.transform import Rotation, Slerp  # noqa: E402

DATA = Path(os.environ.get("KF_ESTIMATOR_DATA", Path(__file__).parents[2] / "shared" / "data"))
CAR, RANGES = ["/wheel/odom", "/imu/data", "/gps/fix"], ["/wheel/odom", "/ranges"]
HALVES = "2nd half, tuned on 1st / untuned"
# Topics, and the axes that are scored; none for the attitude. Other recordings' info.json has them.
RECORDINGS = {
    "nclt_2013_01_10_1hz": (CAR, 2),
    "nclt_2013_04_05_1hz": (CAR, 2),
    "nclt_2012_11_04_1hz": (CAR, 2),
    "smartloc_berlin": (["/wheel/odom", "/gps/fix"], 2),
    "comma2k19_highway": (CAR, 2),
    "rtk_drive": (["/imu/data", "/gps/fix"], 2),
    "euroc_mh_01_leica": (["/imu/data", "/position"], 3),
    "euroc_mh_05": (["/imu/data", "/pose"], 3),
    "plaza1": (RANGES, 2),
    "labyrinth_uwb": (RANGES, 2),
    "lost_in_the_woods": (["/wheel/odom", "/landmarks/*"], 2),
    **dict.fromkeys(("mrclam6_robot3", "isas_walk2", "starry_night", "st_pere_auv", "zurich_mav")),
    **dict.fromkeys(("broad_02", "broad_07", "broad_29")),
}
LONG, SPARSE = 600, 5  # a recording of more seconds is replayed at so many hertz


def run(*arguments):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = cli.main([str(argument) for argument in arguments])
    if status:
        sys.exit(printed.getvalue())
    return printed.getvalue()


def rmse(path, truth, axes, skipped=0.1):
    """With no alignment, and without the first share of the truth, in which the start is found."""
    estimate = np.loadtxt(path)
    start = truth[0, 0] + skipped * (truth[-1, 0] - truth[0, 0])
    assert estimate[0, 0] <= start, "the estimate starts too late"
    assert estimate[-1, 0] >= truth[-1, 0] - 1, "the estimate ends too soon"
    truth = truth[(truth[:, 0] >= start) & (truth[:, 0] <= estimate[-1, 0])]
    errors = [
        np.interp(truth[:, 0], estimate[:, 0], estimate[:, i]) - truth[:, i]
        for i in range(1, axes + 1)
    ]
    return float(np.sqrt(np.sum(np.square(errors)) / len(truth)))


def angle_errors(times, quaternions, truth):
    """Return the RMS of the whole angle and of the tilt, in degrees, where the truth has no gap."""
    after = np.searchsorted(truth[:, 0], times).clip(1, len(truth) - 1)
    before, later = truth[after - 1, 0], truth[after, 0]
    kept = (before <= times) & (times <= later) & (later - before < 0.02)
    true = Slerp(truth[:, 0], Rotation.from_quat(truth[:, 4:]))(times[kept])
    errors = Rotation.from_quat(quaternions[kept]) * true.inv()
    tilts = np.arccos(errors.apply([0, 0, 1])[:, 2].clip(-1, 1))
    return [np.degrees(np.sqrt(np.mean(each**2))) for each in (errors.magnitude(), tilts)]


def error(path, truth, axes, skipped):
    if axes:
        return rmse(path, truth, axes, skipped)
    track, start = np.loadtxt(path), truth[0, 0] + skipped * np.ptp(truth[:, 0])
    return float(angle_errors(track[:, 0], track[:, 4:], truth[truth[:, 0] >= start])[0])


def timed(*arguments):
    """Return what a command printed, and how many seconds it took."""
    start = time.monotonic()
    return run(*arguments), round(time.monotonic() - start)


def first_half(bag, folder):
    with (
        Reader(bag) as reader,
        Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP) as writer,
    ):
        copies = {
            each.id: writer.add_connection(
                each.topic, each.msgtype, msgdef=each.msgdef.data, rihs01="RIHS01_" + "0" * 64
            )
            for each in reader.connections
        }
        for connection, stamp, data in reader.messages(
            stop=reader.start_time + reader.duration // 2
        ):
            writer.write(copies[connection.id], stamp, data)
    return folder


def measure(name, work, options):
    bag = DATA / "recordings" / name
    truth, info = np.loadtxt(bag / "truth.tum"), json.loads((bag / "info.json").read_text())
    (topics, axes), datum = RECORDINGS[name] or (info["topics"], info["axes"]), info.get("datum")
    rate = ["--set", f"frequency={SPARSE}"] * bool(np.ptp(truth[:, 0]) > LONG)
    given = ["--topics", *topics, *(["--datum", *datum] if datum else [])]
    given += ["--landmarks", bag / "landmarks.csv"] if (bag / "landmarks.csv").exists() else []
    draft, tuned, out = (work / f"{name}.{ending}" for ending in ("yaml", "tuned.yaml", "tum"))

    def replay(config, *more, skipped=0.1):
        printed = run("replay", bag, "-c", config, "-o", out, *more, *rate)
        return error(out, truth, axes, skipped), printed

    drafting, seconds = timed("init", bag, "-o", draft, *given)
    (work / f"{name}.log").write_text(drafting)
    row, times = {"untuned": replay(draft)[0]}, {"init (s)": seconds}
    untuned_late = error(out, truth, axes, 0.5)
    if options.filters:
        row.update({kind: replay(draft, "--set", f"filter={kind}")[0] for kind in ("ukf", "pf")})
    if not options.untuned:
        tuning, times["tune (s)"] = timed("tune", bag, "-c", draft, "-o", tuned)
        (work / f"{name}.log").write_text(drafting + tuning)
        row["tuned"], printed = replay(tuned, *["--truth", bag / "truth.tum"] * bool(axes))
        share = printed.partition("inside the 95 % ellipse: ")[2] or "-"
        row["in 95 % ellipse"] = share.split("\n")[0]
    if options.smooth:
        row["smoothed"] = replay(draft if options.untuned else tuned, "--smooth")[0]
    if options.halves:
        with tempfile.TemporaryDirectory() as folder:
            run(
                "tune", first_half(bag, Path(folder, "half")), "-c", draft, "-o", work / "half.yaml"
            )
        row[HALVES] = replay(work / "half.yaml", skipped=0.5)[0] / untuned_late
    return row | times


def harms(row):
    """Name the columns that are worse than the draft by more than chance."""
    untuned = row["untuned"]
    limits = {
        "tuned": 1.05 * untuned,
        "ukf": 1.2 * untuned,
        "pf": 1.5 * untuned,
        HALVES: 1.05,
    }
    return [column for column, limit in limits.items() if row.get(column, 0) > limit]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the start of a recording's name")
    parser.add_argument("--untuned", action="store_true", help="stop after init")
    parser.add_argument("--smooth", action="store_true", help="score the smoother too")
    parser.add_argument("--halves", action="store_true", help="tune on one half, score the other")
    parser.add_argument("--filters", action="store_true", help="score ukf and pf too, untuned")
    parser.add_argument("--keep", type=Path, help="a folder for the configurations")
    options = parser.parse_args()
    if not DATA.is_dir():
        sys.exit(f"skipped: no recordings at {DATA}; set KF_ESTIMATOR_DATA")
    names = [name for name in RECORDINGS if name.startswith(tuple(options.names or [""]))]
    missed = []
    with tempfile.TemporaryDirectory() as temporary:
        for name in names:
            row = measure(name, options.keep or Path(temporary), options)
            if name == names[0]:
                print("| recording | " + " | ".join(row) + " |\n" + "|---" * (len(row) + 1) + "|")
            cells = (
                f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()
            )
            print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
            missed += [f"{name}: {column}" for column in harms(row)]
    sys.exit(f"worse than the draft: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
