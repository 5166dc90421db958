"""The real node as an attitude filter, and under a wall clock that is set."""

import itertools
import time

import pytest
from harness import stamp_of
from helpers import SECOND, imu, odometry
from scipy.spatial.transform import Rotation

from kf_estimator import MagneticReading
from kf_estimator.messages import names

# Python imports this at its start. The node's wall clock is then ahead by what the file says.
SET_CLOCK = """import pathlib, time
real, step = time.time_ns, pathlib.Path(__file__).with_name("step")
time.time_ns = lambda: real() + (int(step.read_text()) if step.exists() else 0)
"""


def test_an_imu_and_a_magnetometer_with_no_tf_give_an_imu_with_its_orientation(bench):
    sensors = {
        "imu": {"type": "imu", "topic": "imu/data_raw"},
        "mag": {"type": "magnetometer", "topic": "imu/mag"},
    }
    bench.start({"model": "attitude", "sensors": sensors})
    outputs, truth = bench.listen("imu/filtered", names.IMU), Rotation.from_rotvec([2.0, 0.5, 1.0])
    force, field = (tuple(truth.inv().apply(each)) for each in ([0, 0, 9.81], [0, 2e-5, -4e-5]))

    def send():
        bench.send_now("imu/data_raw", imu(0, (0.0, 0.0, 0.0), force, frame="board"))
        bench.send_now("imu/mag", MagneticReading(0, field, frame="board"))

    bench.wait(lambda: len(outputs) > 20 and outputs[-1].orientation_covariance[8] < 0.05, send)
    q, felt = outputs[-1].orientation, outputs[-1].linear_acceleration
    assert (Rotation.from_quat([q.x, q.y, q.z, q.w]) * truth.inv()).magnitude() < 0.02
    assert outputs[-1].header.frame_id == "board"
    assert not bench.node.count_publishers("/odometry/filtered")
    assert felt.x == pytest.approx(force[0], abs=0.1)


@pytest.mark.parametrize("step", [-7200 * SECOND, 7200 * SECOND])
def test_the_estimate_goes_on_when_the_wall_clock_is_set(bench, step):
    (bench.folder / "sitecustomize.py").write_text(SET_CLOCK)
    node = bench.start({"sensors": {"wheels": {"type": "odometry", "topic": "odom"}}})
    outputs = bench.listen("odometry/filtered")
    bench.publisher("odom", names.ODOMETRY)

    def drive(ahead):
        bench.send("odom", odometry(0, 1.0)._replace(stamp=time.time_ns() + ahead))

    bench.wait(lambda: outputs and outputs[-1].pose.pose.position.x > 1, lambda: drive(0))
    (bench.folder / "partial").write_text(str(step))
    (bench.folder / "partial").rename(bench.folder / "step")
    bench.wait(
        lambda: outputs[-1].pose.pose.position.x > 2 and "clock was set" in node.log,
        lambda: drive(step),
    )
    places = [each.pose.pose.position.x for each in outputs]
    assert min(after - before for before, after in itertools.pairwise(places)) > -0.1
    assert abs(stamp_of(outputs[-1]) - stamp_of(outputs[0]) - step) < 100 * SECOND
