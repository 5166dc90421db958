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
from kf_estimator.offline.capture import capture
from kf_estimator.offline.outputs import writing
from kf_estimator.offline.replay import Replay
from kf_estimator.offline.tuning.scoring import Scorer

SECOND = 10**9


def _beside_deserializing(work, name, prepare):
    """`prepare` takes the bag, its drafted settings and a folder, and returns what to time."""
    bag = DATA / "recordings" / name
    if not bag.is_dir():
        print(f"skipped: no recording at {bag}; set KF_ESTIMATOR_DATA")
        return
    with tempfile.TemporaryDirectory() as folder, AnyReader([bag]) as reader, Bag(bag) as opened:
        datum, landmarks = (
            json.loads((bag / "info.json").read_text()).get("datum"),
            bag / "landmarks.csv",
        )
        given = ["--landmarks", landmarks] if landmarks.exists() else ["--datum", *datum]
        run("init", bag, "-o", Path(folder, "c.yaml"), *given)
        ours = prepare(opened, load_settings(Path(folder, "c.yaml")), Path(folder))

        def theirs():
            for connection, _, data in reader.messages():
                reader.deserialize(data, connection.msgtype)

        times = best_times({"ours": ours, "rosbags": theirs}, rounds=5)
    yield Row(work, times["ours"], "rosbags deserializing it", times["rosbags"], "s")


def _replay(bag, settings, folder):
    each = Replay(bag, settings)
    with writing(folder / "out.tum", each.pipeline) as write:
        for output in each.run():
            write(output)


def replay():
    return _beside_deserializing(
        "`replay` of rtk_drive", "rtk_drive", lambda *given: partial(_replay, *given)
    )


def tuning_pass():
    def prepare(bag, settings, _):
        return partial(Scorer([capture(Replay(bag, settings))], settings).run, settings)

    return _beside_deserializing("a pass of `tune` over mrclam6_robot3", "mrclam6_robot3", prepare)


def lateness():
    times = best_times({late: partial(_drive, 1, late) for late in (0.5, 0)})
    yield Row("a sensor at 10 Hz, 0.5 s late", 100 * times[0.5], "none late", 100 * times[0], "ms")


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
