"""Start the estimator: ros2 launch kf_estimator estimator.launch.py config:=robot.yaml"""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from launch import LaunchDescription

DEFAULT_CONFIG = Path(__file__).resolve().parents[1] / "config" / "diff_drive.yaml"


def estimator(context):
    given = context.launch_configurations
    # As config_file, it is read by the node's own parser, whose errors name the line.
    parameters = {"config_file": str(Path(given["config"]).expanduser().resolve())}
    if given["filter"]:
        parameters["filter"] = given["filter"]
    if given["use_sim_time"]:
        parameters["use_sim_time"] = given["use_sim_time"].lower() in ("true", "1")
    return [
        Node(
            package="kf_estimator",
            executable="estimator_node",
            namespace=given["namespace"] or None,
            parameters=[parameters],
            output="screen",
        )
    ]


def generate_launch_description():
    arguments = {
        "config": (str(DEFAULT_CONFIG), "The parameter file."),
        "filter": ("", "ekf, ukf, pf, ...; by default the file's."),
        "namespace": ("", "For the node and its relative topics."),
        "use_sim_time": ("", "true or false; by default the file's."),
    }
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=about)
        for name, (default, about) in arguments.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=estimator)])
