"""A simulated robot and the estimator: `ros2 launch bayesgame_ros demo.launch.py rqt:=true`."""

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
    return LaunchDescription(
        [
            own_domain(
                [
                    *estimator_and_viewers(config="lq"),
                    argument("loop", "Let the robot play its episodes again and again", "true"),
                    package_node("robot", game_parameters() | parameter("loop", bool)),
                ]
            )
        ]
    )
