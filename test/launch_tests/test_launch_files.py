"""The launch files under launch_testing. They need a sourced ROS with this package built."""

import math
import sys
import tempfile
import time
import unittest
from pathlib import Path

import pytest

pytest.importorskip(
    "launch_testing", reason="ROS's launch packages are not installed; they have no wheels"
)

import launch_testing.actions
import launch_testing.asserts
from ament_index_python import get_package_share_directory
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("", "node")]

from harness import Bench  # noqa: E402
from helpers import imu, odometry  # noqa: E402

from kf_estimator import GnssReading  # noqa: E402
from kf_estimator.messages import names  # noqa: E402

CASES = [
    *((config, name) for config in ("diff_drive", "gnss_robot") for name in ("ekf", "ukf", "pf")),
    ("van_der_pol", "ukf"),
]


@pytest.mark.launch_test
@launch_testing.parametrize("config, filter_name", CASES)
def generate_test_description(config, filter_name):
    share = Path(get_package_share_directory("kf_estimator"))
    file, arguments = "van_der_pol.launch.py", {}
    if config != "van_der_pol":
        file, path = "estimator.launch.py", str(share / "config" / f"{config}.yaml")
        arguments = {"config": path, "filter": filter_name, "namespace": "robot"}
    source = PythonLaunchDescriptionSource(str(share / "launch" / file))
    included = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return LaunchDescription([included, launch_testing.actions.ReadyToTest()])


class TestRunning(unittest.TestCase):
    def test_the_node_comes_up_and_estimates(self, proc_output, config, filter_name):
        proc_output.assertWaitFor(f"ready: {filter_name} on", timeout=120)
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(Path(folder))
            try:
                if config == "van_der_pol":
                    states = bench.listen("/estimator/state", names.JOINT_STATE)
                    bench.wait(lambda: len(states) > 200)
                    assert states[-1].position[2] == pytest.approx(2.0, rel=0.1)
                else:
                    self.drive_north(bench, has_gnss=config == "gnss_robot")
            finally:
                bench.close()

    def drive_north(self, bench, has_gnss):
        outputs, start = bench.listen("/robot/odometry/filtered"), time.monotonic()

        def publish():
            bench.send_now("/robot/wheel/odom", odometry(0, 2.0, variance=1e-4))
            bench.send_now("/robot/imu/data", imu(0, rates=(0.0, 0.0, 0.0), variance=1e-4))
            if has_gnss:
                latitude = 48 + 2.0 * (time.monotonic() - start) / 111_200
                bench.send_now(
                    "/robot/gps/fix",
                    GnssReading(0, latitude, 11.0, 0.0, (0.04, 0, 0, 0) * 2 + (1,)),
                )

        bench.wait(lambda: len(outputs) > 120, publish)
        pose = outputs[-1].pose.pose
        yaw = 2 * math.atan2(pose.orientation.z, pose.orientation.w)
        assert math.cos(yaw - has_gnss * math.pi / 2) > 0.99
        assert (pose.position.y if has_gnss else pose.position.x) > 5


@launch_testing.post_shutdown_test()
class TestStopped(unittest.TestCase):
    def test_every_process_exits_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
