"""A bag through the node: `ros2 launch bayesgame_ros replay.launch.py bag:=DIR config:=FILE`."""

from typing import Any

from launch import LaunchDescription
from launch.actions import ExecuteProcess, RegisterEventHandler
from launch.event_handlers import OnProcessIO
from launch.substitutions import LaunchConfiguration

from bayesgame_ros.launching import argument, estimator_and_viewers


def generate_launch_description() -> LaunchDescription:
    # Messages without a stamp are timed by the clock, so it must tick finely.
    options = ["--rate", LaunchConfiguration("rate"), "--clock", "1000", "--delay", "1"]
    waiting = [
        ExecuteProcess(
            cmd=["ros2", "bag", "play", LaunchConfiguration("bag"), *options], output="screen"
        )
    ]

    def play_once_listening(event: Any) -> Any:
        """The first start compiles, so no fixed delay would do."""
        return waiting.pop() if waiting and b"Listening to" in event.text else None

    return LaunchDescription(
        [
            argument("bag", "The bag to play"),
            argument("rate", "Relative to real time", "1.0"),
            RegisterEventHandler(
                OnProcessIO(on_stdout=play_once_listening, on_stderr=play_once_listening)
            ),
            *estimator_and_viewers(sim_time="true"),
        ]
    )
