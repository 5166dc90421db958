"""The live node beside the floor node, each under the same load over DDS on this machine."""

import math
import os
import signal
import struct
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import rclpy
from measuring import Row
from rclpy.serialization import deserialize_message

from kf_estimator import ImuReading, OdometryReading, PoseReading, Transform, TwistReading
from kf_estimator.config.writing import block_text
from kf_estimator.messages import decoding, encoding, names
from kf_estimator.models.fields import ACCELERATION, ANGULAR_VELOCITY, ORIENTATION
from kf_estimator.offline.recording import serialize
from kf_estimator.ros.inbox import Inbox, message_class, qos

SECOND, WARM_UP, WINDOW, ROUNDS = 10**9, 1.5, 5.0, 3
ODOMETRY_PERIOD = 0.0203  # not quite 50 Hz, so that inputs meet every phase of the output's cycle
SPEEDS = 100  # the speed counts up, so that an output shows which input it has
FLOOR = "floor"
SENSORS = {
    "wheels": {"type": "odometry", "topic": "wheel/odom", "fields": ["vx", "vy", "vz", "vyaw"]},
    "imu": {"type": "imu", "topic": "imu/data", "fields": [*ORIENTATION, *ANGULAR_VELOCITY]},
}
FEELING = {**SENSORS["imu"], "fields": [*ORIENTATION, *ANGULAR_VELOCITY, *ACCELERATION]}


class Result(NamedTuple):
    cpu: float
    delay: float
    start: float
    memory: float
    dropped: int


def diagonal(variance, size):
    return tuple((variance * np.eye(size)).ravel())


def stamped(data, stamp):
    return data[:4] + struct.pack("<iI", *divmod(stamp, SECOND)) + data[12:]


def odometry_message(speed):
    twist = TwistReading(0, (speed, 0.0, 0.0), (0.0, 0.0, 0.0), diagonal(1e-10, 6), "base_link")
    return serialize(
        OdometryReading(
            0, PoseReading(0, (0.0,) * 3, (0.0, 0.0, 0.0, 1.0), None, "odom", "base_link"), twist
        )
    )[1]


def measure(command, imu_rate, *, clock=False, busy_tf=False, environment=None, window=WINDOW):
    node = rclpy.create_node("load")
    kinds = {"imu/data": names.IMU, "wheel/odom": names.ODOMETRY}
    kinds |= {"/clock": names.CLOCK} if clock else {}
    kinds |= {"/tf": names.TF} if busy_tf else {}
    publishers = {
        topic: node.create_publisher(message_class(kind), topic, 100)
        for topic, kind in kinds.items()
    }
    outputs = node.create_subscription(
        message_class(names.ODOMETRY), "odometry/filtered", print, 2000, raw=True
    )
    Inbox(node, message_class(names.TF), "/tf", qos(10))  # someone listens, as on a robot
    imu = serialize(
        ImuReading(
            0,
            (0.0, 0.0, 0.0),
            (0.0, 0.0, 9.80665),
            (0.0, 0.0, 1e-3, 1.0),
            *[diagonal(1e-2, 3)] * 3,
            "imu_link",
        )
    )[1]
    mounts = node.create_publisher(message_class(names.TF), "/tf_static", qos(1, latched=True))
    mounts.publish(encoding.transforms([("base_link", "imu_link", Transform((0.1, 0.0, 0.2)), 0)]))
    speeds = [odometry_message(1 + k / 1000) for k in range(SPEEDS)]
    joints = encoding.transforms([("base_link", f"joint_{k}", Transform(), 1) for k in range(50)])

    def take():
        with outputs.handle:
            return outputs.handle.take_message(outputs.msg_type, True)

    launched = time.time()
    child = subprocess.Popen(
        command, stderr=subprocess.DEVNULL, env={**os.environ, **(environment or {})}
    )
    process, first, begun, reports, sent = psutil.Process(child.pid), None, None, None, []
    due = dict.fromkeys(("imu", "odometry", "tf"), launched)
    try:
        while begun is None or time.time() < begun[0] + window:
            assert child.poll() is None, "the node stopped"
            assert time.time() < launched + 120, "the node gave no output"
            time.sleep(max(0.0, min(due.values()) - time.time()))
            kind, now = min(due, key=due.get), time.time_ns()
            due[kind] += {"imu": 1 / imu_rate, "odometry": ODOMETRY_PERIOD, "tf": 0.02}[kind]
            if kind == "imu":
                publishers["imu/data"].publish(stamped(imu, now))
                if clock:
                    publishers["/clock"].publish(stamped(imu, now)[:12])
            elif kind == "odometry":
                publishers["wheel/odom"].publish(stamped(speeds[len(sent) % SPEEDS], now))
                sent.append(now)
            elif busy_tf:
                publishers["/tf"].publish(joints)
            if first is None and take():
                first = time.time()
            if first and begun is None and time.time() > first + WARM_UP:
                reports = Inbox(
                    node,
                    message_class("diagnostic_msgs/msg/DiagnosticArray"),
                    "/diagnostics",
                    qos(100),
                )
                begun = time.time(), sum(process.cpu_times()[:2])
        cpu = (sum(process.cpu_times()[:2]) - begun[1]) / (time.time() - begun[0])
        memory = process.memory_info().rss / 2**20
    finally:
        child.send_signal(signal.SIGINT)
        child.wait()

    arrivals = {}
    for data, info in iter(take, None):
        shown = (decoding.odometry(data).twist.linear[0] - 1) * 1000
        count = round(shown)
        is_timed = info["received_timestamp"] > begun[0] * SECOND
        assert abs(shown - count) < 0.25 or not is_timed, f"{shown} names no one input"
        newest = np.searchsorted(sent, info["received_timestamp"]) - 1
        arrivals.setdefault(newest - (newest - count) % SPEEDS, info["received_timestamp"])
    delays = [
        (arrival - sent[k]) / 1e6 for k, arrival in arrivals.items() if sent[k] > begun[0] * SECOND
    ]
    arrays = [
        deserialize_message(data, message_class("diagnostic_msgs/msg/DiagnosticArray"))
        for data in reports.drain()
    ]
    drops = [
        sum(int(v.value) for status in array.status for v in status.values if v.key == "dropped")
        for array in arrays
    ]
    node.destroy_node()
    return Result(
        cpu,
        np.quantile(delays, 0.99) if delays else math.nan,
        first - launched,
        memory,
        drops[-1] - drops[0] if drops else 0,
    )


def ours(folder, rate, *, clock=False, busy_tf=False, parameters=None, **options):
    path = Path(folder, "parameters.yaml")
    fixed = {"model": "rigid_body", "frequency": 50.0, "use_sim_time": clock, "sensors": SENSORS}
    fixed["process_noise"] = {"vx": 30.0}  # or the counting passes for an acceleration, and blurs
    path.write_text(block_text("/**", {**fixed, **(parameters or {})}))
    node = [sys.executable, "-m", "kf_estimator.ros.main", "estimator_node"]
    command = [*node, "--ros-args", "--params-file", path]
    result = measure(command, rate, clock=clock, busy_tf=busy_tf, **options)
    assert not result.dropped, f"the node dropped {result.dropped} messages"
    return result


def medians(*runs):
    """The runs take turns, so that the machine's noise hits all alike."""
    results = [[run() for run in runs] for _ in range(ROUNDS)]
    return [Result(*each) for each in np.median(results, axis=0)]


def rows():
    os.environ.update(
        ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID=str(1 + os.getpid() % 100)
    )
    rclpy.init(args=[])
    subprocess.run(
        [sys.executable, "-m", "kf_estimator", "compile"], check=True, capture_output=True
    )
    with tempfile.TemporaryDirectory() as folder:
        for rate in (200, 1000):
            run = partial(ours, folder, rate)
            floor, ekf, feeling, ukf, busy, prompt = medians(
                partial(measure, [sys.executable, Path(__file__).with_name("floor_node.py")], rate),
                run,
                partial(run, parameters={"sensors": {**SENSORS, "imu": FEELING}}),
                partial(run, parameters={"filter": "ukf"}),
                partial(run, clock=True, busy_tf=True),
                partial(run, parameters={"publish_on": "wheels"}),
            )
            yield Row(f"node, EKF, IMU at {rate} Hz", ekf.cpu, FLOOR, floor.cpu, "CPU")
            yield Row("… with its acceleration too", feeling.cpu, FLOOR, floor.cpu, "CPU")
            yield Row("… UKF", ukf.cpu, FLOOR, floor.cpu, "CPU")
            yield Row("… delay, p99", ekf.delay, FLOOR, floor.delay, "ms")
            yield Row("… delay with `publish_on`", prompt.delay, FLOOR, floor.delay, "ms")
            yield Row("… with /clock and a busy /tf", busy.cpu, "without", ekf.cpu, "CPU")
        yield Row("the node's memory", ekf.memory, FLOOR, floor.memory, "MiB")
        yield Row("start to first output", ekf.start, FLOOR, floor.start, "s")
        cold = run(environment={"KF_ESTIMATOR_CACHE": str(Path(folder, "empty"))}, window=0.5)
        yield Row("… with nothing compiled", cold.start, FLOOR, floor.start, "s")
    rclpy.shutdown()
