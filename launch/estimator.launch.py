"""The estimator beside your robot: `ros2 launch bayesgame_ros estimator.launch.py config:=FILE`."""

from launch import LaunchDescription

from bayesgame_ros.launching import estimator_and_viewers


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(estimator_and_viewers())
