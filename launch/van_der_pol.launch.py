"""Estimate a simulated oscillator's mass; watch it with `ros2 topic echo /estimator/state`."""

from pathlib import Path

from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

from launch import LaunchDescription

HERE = Path(__file__).resolve().parent


def generate_launch_description():
    estimator = PythonLaunchDescriptionSource(str(HERE / "estimator.launch.py"))
    config = str(HERE.parent / "config" / "van_der_pol.yaml")
    return LaunchDescription(
        [
            IncludeLaunchDescription(estimator, launch_arguments={"config": config}.items()),
            Node(package="kf_estimator", executable="van_der_pol_source"),
        ]
    )
