"""Play a bag into the estimator: ros2 launch kf_estimator play_bag.launch.py bag:=B config:=C"""

from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    RegisterEventHandler,
    Shutdown,
)
from launch.event_handlers import OnProcessIO
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration

from launch import LaunchDescription


def generate_launch_description():
    bag, rate = LaunchConfiguration("bag"), LaunchConfiguration("rate")
    play = ["ros2", "bag", "play", bag, "--clock", "200", "--rate", rate, "--delay", "1"]
    waiting = [ExecuteProcess(cmd=play, output="screen", on_exit=Shutdown())]

    def play_when_ready(event):
        """A first start compiles for a while, and the bag's beginning must not be lost."""
        return waiting.pop() if waiting and b"ready:" in event.text else None

    estimator = PythonLaunchDescriptionSource(str(Path(__file__).with_name("estimator.launch.py")))
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play."),
            DeclareLaunchArgument("rate", default_value="1.0", description="Its speed."),
            RegisterEventHandler(OnProcessIO(on_stdout=play_when_ready, on_stderr=play_when_ready)),
            IncludeLaunchDescription(estimator, launch_arguments={"use_sim_time": "true"}.items()),
        ]
    )
