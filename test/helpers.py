"""Small builders that many tests share."""

import contextlib
import importlib
import io
import math
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from kf_estimator import (
    Estimator,
    ImuReading,
    OdometryReading,
    PoseReading,
    RangeReading,
    TwistReading,
    cli,
    make_settings,
)
from kf_estimator.config.schema import flatten, overridden
from kf_estimator.offline import simulator

ROOT = Path(__file__).parents[1]
SECOND = 10**9
START = simulator.START
ZERO, LEVEL = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0)
BEACONS = {"a": [-20.0, 10.0], "b": [30.0, -15.0], "c": [10.0, 40.0], "d": [-25.0, -30.0]}


class Peer:
    """A module that is imported when a test first uses it, so that the others run without it."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # what pytest asks of everything that it collects
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


def at(seconds):
    return START + round(seconds * SECOND)


def times(duration, rate, start=0.0):
    return [start + k / rate for k in range(round(duration * rate) + 1)]


def diagonal(*variances):
    return tuple(np.diag(np.array(variances, dtype=float)).ravel().tolist())


def quaternion(roll=0.0, pitch=0.0, yaw=0.0):
    return tuple(Rotation.from_euler("xyz", [roll, pitch, yaw]).as_quat().tolist())


def twist(t, vx=0.0, vyaw=0.0, variance=1e-6, **more):
    linear, angular = more.pop("linear", (vx, 0.0, 0.0)), more.pop("angular", (0.0, 0.0, vyaw))
    return TwistReading(at(t), linear, angular, diagonal(*[variance] * 6), **more)


def pose(t, position=ZERO, orientation=LEVEL, variance=1e-6, **more):
    return PoseReading(
        at(t), tuple(position), tuple(orientation), diagonal(*[variance] * 6), **more
    )


def odometry(t, vx=0.0, vyaw=0.0, position=ZERO, orientation=LEVEL, variance=1e-6):
    return OdometryReading(
        at(t), pose(t, position, orientation, variance), twist(t, vx, vyaw, variance)
    )


def imu(t, rates=None, force=None, orientation=None, variance=1e-6, frame=""):
    covariance = diagonal(*[variance] * 3)
    return ImuReading(at(t), rates, force, orientation, covariance, covariance, covariance, frame)


def estimator(**parameters):
    return Estimator(make_settings(parameters))


def feed(target, name, readings):
    """Add readings on time, and return the estimate at the last."""
    for reading in readings:
        target.add(name, reading, reading.stamp)
    return target.estimate_at(reading.stamp)


def findings(target, sensor=None, overall=True):
    health = target.health(overall=overall)
    listed = health.sensors[sensor].findings if sensor else health.findings
    return {finding.problem.label: finding.detail for finding in listed}


def simulated_estimator(changes=None):
    made = Estimator(make_settings(overridden(flatten(simulator.configuration()), changes or {})))
    for frame, mount in simulator.MOUNTS.items():
        made.frames.add("base_link", frame, mount)
    return made


def ranges(simulation, beacons, scale=1.0, bias=0.0, moved=lambda t: (0, 0), sigma=0.1, every=125):
    generator, names = np.random.default_rng(0), list(beacons)
    for count, k in enumerate(range(0, len(simulation.stamps), every)):
        name, stamp = names[count % len(names)], int(simulation.stamps[k])
        distance = math.dist(
            np.add([simulation.x[k], simulation.y[k]], moved(k / 1000)), beacons[name]
        )
        yield (
            stamp,
            "ranges",
            RangeReading(stamp, name, generator.normal(scale * distance + bias, sigma), 0.01),
        )


def follow(target, arrivals, rate=10):
    """Give (arrival, sensor, reading) in order, and return the estimates of a steady clock."""
    estimates, period = [], SECOND // rate
    tick = -(-arrivals[0][0] // period) * period
    for arrival, name, reading in arrivals:
        while tick < arrival:
            estimates.append(target.estimate_at(tick))
            tick += period
        if name in target.settings.sensors:
            target.add(name, reading, arrival)
    return [estimate for estimate in estimates if estimate is not None]


def position_errors(estimates, simulation):
    truth = [simulation.pose(simulation.index(each.stamp)).translation for each in estimates]
    return np.linalg.norm((np.array([each.position for each in estimates]) - truth)[:, :2], axis=1)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def command(*arguments):
    """Run kf-estimator in this process; return its status and all that it printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = cli.main([str(argument) for argument in arguments])
    return status, printed.getvalue()


def succeed(*arguments):
    status, printed = command(*arguments)
    assert status == 0, printed
    return printed


def replayed(bag, config, folder, *options, out="out.tum"):
    if isinstance(config, str):
        (folder / "config.yaml").write_text(config)
        config = folder / "config.yaml"
    return succeed("replay", bag, "-c", config, "-o", folder / out, *options)


def tum_error(estimate_path, truth_path, axes=2):
    """Position RMSE after the first tenth of the truth, with no alignment."""
    estimate, truth = np.loadtxt(estimate_path), np.loadtxt(truth_path)
    start = truth[0, 0] + 0.1 * (truth[-1, 0] - truth[0, 0])
    truth = truth[(truth[:, 0] >= start) & (truth[:, 0] <= estimate[-1, 0])]
    errors = [
        np.interp(truth[:, 0], estimate[:, 0], estimate[:, i]) - truth[:, i]
        for i in range(1, axes + 1)
    ]
    return rms(np.linalg.norm(errors, axis=0))
