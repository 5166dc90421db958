"""Play a bag into the estimator: ros2 launch kf_estimator play_bag.launch.py bag:=B config:=C"""

from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
    Shutdown,
)
from launch.event_handlers import OnProcessIO
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

from kf_estimator import dependencies
from launch import LaunchDescription


def player(context):
    bag, rate = (context.launch_configurations[name] for name in ("bag", "rate"))
    path = Path(bag).expanduser()
    with dependencies.explained():
        from kf_estimator.offline.playing import time_source

        source = time_source(path)
    play = ["ros2", "bag", "play", str(path), "--rate", rate, "--delay", "1"]
    play += ["--clock", "200"] * source.is_player
    waiting = [ExecuteProcess(cmd=play, output="screen", on_exit=Shutdown())]

    def play_when_ready(event):
        """A first start may compile for a while, and the bag's beginning must not be lost."""
        return waiting.pop() if waiting and b"ready:" in event.text else None

    on_output = OnProcessIO(on_stdout=play_when_ready, on_stderr=play_when_ready)
    actions = [RegisterEventHandler(on_output)]
    if source.topic:
        parameters = [{"topic": source.topic, "type": source.type}]
        actions.append(
            Node(package="kf_estimator", executable="stamp_clock", parameters=parameters)
        )
    return actions


def generate_launch_description():
    estimator = PythonLaunchDescriptionSource(str(Path(__file__).with_name("estimator.launch.py")))
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play."),
            DeclareLaunchArgument("rate", default_value="1.0", description="Its speed."),
            OpaqueFunction(function=player),
            IncludeLaunchDescription(estimator, launch_arguments={"use_sim_time": "true"}.items()),
        ]
    )
