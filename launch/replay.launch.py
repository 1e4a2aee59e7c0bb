"""A bag through the node: `ros2 launch bayesgame_ros replay.launch.py bag:=DIR config:=FILE`."""

from typing import Any

from launch import LaunchDescription
from launch.actions import ExecuteProcess, RegisterEventHandler
from launch.event_handlers import OnProcessIO
from launch.substitutions import LaunchConfiguration

from bayesgame_ros.launching import argument, estimator_and_viewers

_READY_LINE = b"Listening to"  # The estimator logs this once it has subscribed.
_CLOCK_RATE = "1000"  # In Hz. Messages without a stamp are timed by the clock, so it ticks finely.
_DISCOVERY_DELAY = "1"  # Seconds in which the estimator finds the player's publishers.


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            argument("bag", "The bag to play"),
            argument("rate", "Relative to real time", "1.0"),
            _once_listening(_bag_player()),
            *estimator_and_viewers(sim_time="true"),
        ]
    )


def _bag_player() -> Any:
    command = ["ros2", "bag", "play", LaunchConfiguration("bag")]
    command += ["--rate", LaunchConfiguration("rate")]
    command += ["--clock", _CLOCK_RATE]
    command += ["--delay", _DISCOVERY_DELAY]
    return ExecuteProcess(cmd=command, output="screen")


def _once_listening(action: Any) -> Any:
    """Return a handler that starts the action when the estimator first says that it listens.

    The first start compiles, so no fixed delay would do.
    """
    has_started = False

    def on_output(event: Any) -> Any:
        nonlocal has_started
        if has_started or _READY_LINE not in event.text:
            return None
        has_started = True
        return action

    return RegisterEventHandler(OnProcessIO(on_stdout=on_output, on_stderr=on_output))
