"""A simulated robot and the estimator: `ros2 launch bayesgame_ros demo.launch.py rqt:=true`."""

from typing import Any

from launch import LaunchDescription

from bayesgame_ros.launching import (
    argument,
    estimator_and_viewers,
    game_parameters,
    own_domain,
    package_node,
    parameter,
)


def generate_launch_description() -> LaunchDescription:
    actions = [*estimator_and_viewers(config="lq"), *_simulated_robot()]
    return LaunchDescription([own_domain(actions)])


def _simulated_robot() -> list[Any]:
    """Return the robot's node, with its argument."""
    return [
        argument("loop", "Let the robot play its episodes again and again", "true"),
        package_node("robot", game_parameters() | parameter("loop", bool)),
    ]
