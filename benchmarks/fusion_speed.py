"""Replay beside reading a bag, and how the estimator's cost grows."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from accuracy import DATA, run
from core_speed import our_particles, unicycle_readings
from measuring import Row, best_times
from rosbags.highlevel import AnyReader

from kf_estimator import Estimator, TwistReading, core, load_settings, make_settings
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.outputs import writing
from kf_estimator.offline.replay import Replay

SECOND = 10**9


def replay():
    bag = DATA / "recordings" / "rtk_drive"
    if not bag.is_dir():
        print(f"skipped: no recording at {bag}; set KF_ESTIMATOR_DATA")
        return
    with tempfile.TemporaryDirectory() as folder, AnyReader([bag]) as reader, Bag(bag) as opened:
        datum = json.loads((bag / "info.json").read_text())["datum"]
        run("init", bag, "-o", Path(folder, "c.yaml"), "--datum", *datum)
        settings = load_settings(Path(folder, "c.yaml"))

        def ours():
            each = Replay(opened, settings)
            with writing(Path(folder, "out.tum"), each.pipeline) as write:
                for output in each.run():
                    write(output)

        def theirs():
            for connection, _, data in reader.messages():
                reader.deserialize(data, connection.msgtype)

        times = best_times({"ours": ours, "rosbags": theirs}, rounds=3)
    yield Row("`replay` of rtk_drive", times["ours"], "rosbags", times["rosbags"], "s", "≤ 2.5")


def _table(title, runs, count):
    times = best_times(runs, rounds=3)
    print(
        f"| {title} | "
        + " | ".join(f"{key:,}: {1e6 * value / count:,.0f}" for key, value in times.items())
        + " |"
    )


def _by_states(kind, size):
    process = core.LinearProcess(0.9 * np.eye(size) + 0.05 * np.eye(size, k=1), 1.0)
    readings = np.random.default_rng(0).normal(size=(200, 3))
    return partial(
        kind(process, np.zeros(size), 1.0).run,
        core.LinearMeasurement(np.eye(3, size), 1.0),
        readings,
    )


def _drive(sensors, lateness):
    """Ten seconds of sensors at 100 Hz, and of one at 10 Hz that is late; outputs at 50 Hz."""
    names = [f"s{k}" for k in range(sensors)]
    parameters = {name: {"type": "twist", "noise": 0.1} for name in [*names, "late"]}
    estimator = Estimator(make_settings({"sensors": parameters}))
    for k in range(1000):
        now = 10 * SECOND + k * SECOND // 100
        for name, stamp in [
            *((name, now) for name in names),
            *[("late", now - int(lateness * SECOND))] * (k % 10 == 0),
        ]:
            estimator.add(name, TwistReading(stamp, (1.0, 0.0, 0.0), (0.0, 0.0, 0.1)), now)
        if k % 2:
            estimator.estimate_at(now)


def growth():
    print("\n| µs, as it grows with | | | | |\n|---|---|---|---|---|")
    for name, kind in (("EKF", core.ExtendedKalmanFilter), ("UKF", core.UnscentedKalmanFilter)):
        _table(
            f"states, one {name} step",
            {size: _by_states(kind, size) for size in (8, 16, 32, 64)},
            200,
        )
    readings = unicycle_readings(10)
    _table(
        "particles, a step",
        {n: partial(our_particles, n, readings) for n in (10**3, 10**4, 10**5, 10**6)},
        10,
    )
    _table("sensors at 100 Hz, a second", {n: partial(_drive, n, 0) for n in (1, 2, 4, 8)}, 10)
    _table(
        "seconds of lateness at 10 Hz, a second",
        {late: partial(_drive, 1, late) for late in (0, 0.1, 0.5, 1.9)},
        10,
    )
    return ()
