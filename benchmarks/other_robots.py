"""Recordings of other kinds of robot, from the short configurations in configs/. VQF runs beside.

python benchmarks/other_robots.py [NAME ...]
"""

import sys
import tempfile
from pathlib import Path

from accuracy import DATA, angle_errors, run

from kf_estimator.startup import limit_blas_threads

limit_blas_threads()

import numpy as np  # noqa: E402
from scipy.spatial.transform import Rotation  # noqa: E402

from kf_estimator.messages import decoding  # noqa: E402
from kf_estimator.offline.bags import Bag  # noqa: E402

CONFIGS = Path(__file__).parent / "configs"
AXES = {"isas_walk2": 3, "starry_night": 3, "st_pere_auv": 2, "zurich_mav": 2}


def replayed(bag, config, folder):
    landmarks = bag / "landmarks.csv"
    more = ["--set", f"landmarks_file={landmarks.resolve()}"] * landmarks.exists()
    run("replay", bag, "-c", CONFIGS / f"{config}.yaml", "-o", folder / "out.tum", *more)
    return np.loadtxt(folder / "out.tum")


def scored(bag):
    """Return the truth after its first tenth, in which the start is found."""
    truth = np.loadtxt(bag / "truth.tum")
    return truth[truth[:, 0] >= 0.9 * truth[0, 0] + 0.1 * truth[-1, 0]]


def by_vqf(path):
    from vqf import VQF

    with Bag(path) as bag:
        imus = [decoding.imu(data) for _, _, data in bag.messages(["/imu/data"])]
        fields = [decoding.magnetic_field(data).field for _, _, data in bag.messages(["/imu/mag"])]
    times = np.array([each.stamp for each in imus]) / 1e9
    rates, forces = (np.array([each[k] for each in imus]) for k in (1, 2))
    found = VQF(np.ptp(times) / (len(times) - 1)).updateBatch(rates, forces, np.array(fields))
    return times, np.roll(found["quat9D"], -1, axis=1)


def attitude(name, folder):
    bag = DATA / "recordings" / name
    track, truth = replayed(bag, "broad", folder), scored(bag)
    ours, theirs = angle_errors(track[:, 0], track[:, 4:], truth), angle_errors(*by_vqf(bag), truth)
    return "{:.2f}°, of which tilt {:.2f}°; VQF {:.2f}° and {:.2f}°".format(*ours, *theirs)


def position(name, folder):
    bag = DATA / "recordings" / name
    track, truth = replayed(bag, name, folder), scored(bag)
    squares = [
        np.mean((np.interp(truth[:, 0], track[:, 0], track[:, k]) - truth[:, k]) ** 2)
        for k in (1, 2, 3)
    ]
    height = f", and {squares[2] ** 0.5:.3g} m in height" * (name == "zurich_mav")
    return f"{sum(squares[: AXES[name]]) ** 0.5:.4g} m{height}"


def heading(name, folder):
    """There is no truth, but the fixes are RTK: compare with the course over each second."""
    track = replayed(DATA / "user_bags" / name, name, folder)
    steps, yaws = (
        track[30:, 1:3] - track[:-30, 1:3],
        Rotation.from_quat(track[15:-15, 4:]).as_euler("xyz")[:, 2],
    )
    errors = np.angle(np.exp(1j * yaws) / (steps @ [1, 1j] + 1e-12))[np.hypot(*steps.T) > 0.5]
    return f"a median {np.degrees(np.median(np.abs(errors))):.1f}° from its course"


MEASURES = {
    **dict.fromkeys(("broad_02", "broad_07", "broad_29"), attitude),
    **dict.fromkeys(AXES, position),
    "erp42": heading,
}

if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"skipped: no recordings at {DATA}; set KF_ESTIMATOR_DATA")
    print("| recording | error |\n|---|---|")
    for name in (name for name in MEASURES if name.startswith(tuple(sys.argv[1:] or [""]))):
        with tempfile.TemporaryDirectory() as folder:
            print(f"| {name} | {MEASURES[name](name, Path(folder))} |", flush=True)
