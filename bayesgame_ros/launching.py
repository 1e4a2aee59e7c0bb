"""What the launch files share."""

from typing import Any

from launch.actions import DeclareLaunchArgument, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import FindPackageShare


def argument(name: str, description: str, default: str | None = None) -> Any:
    return DeclareLaunchArgument(name, default_value=default, description=description)


def parameter(name: str, kind: type) -> dict[str, Any]:
    """The launch argument of this name, as a node's parameter."""
    return {name: ParameterValue(LaunchConfiguration(name), value_type=kind)}


def game_parameters() -> dict[str, Any]:
    return parameter("config", str) | parameter("overrides", str)


def package_node(executable: str, parameters: dict[str, Any], **options: Any) -> Any:
    return Node(
        package="bayesgame_ros",
        executable=executable,
        namespace=LaunchConfiguration("namespace"),
        parameters=[parameters],
        output="screen",
        **options,
    )


def estimator_and_viewers(config: str | None = None, sim_time: str = "false") -> list[Any]:
    """The estimator's node and the optional viewers, with their arguments."""
    clock = parameter("use_sim_time", bool)
    settings = game_parameters() | clock | parameter("checkpoint", str)
    settings |= parameter("autostart", bool) | parameter("reset_on_time_jump", bool)
    return [
        argument("config", "A game file, or the name of a shipped one", config),
        argument("overrides", "Changes to it, as KEY=VALUE, divided by semicolons", ""),
        argument("namespace", "Of the nodes and of relative topics", ""),
        argument("use_sim_time", "Take the time from /clock", sim_time),
        argument("checkpoint", "The file to resume from and save to", ""),
        argument("autostart", "Configure and activate without being told to", "true"),
        argument("reset_on_time_jump", "Return to the prior when time jumps back", "false"),
        argument("rviz", "Also open RViz", "false"),
        argument("rqt", "Also open rqt", "false"),
        package_node("estimator", settings, on_exit=Shutdown()),
        _viewer("rviz", "rviz2", "-d", "bayesgame.rviz", parameters=[clock]),
        _viewer("rqt", "rqt_gui", "--perspective-file", "bayesgame.perspective"),
    ]


def _viewer(switch: str, package: str, flag: str, file: str, **options: Any) -> Any:
    return Node(
        package=package,
        executable=package,
        namespace=LaunchConfiguration("namespace"),
        arguments=[flag, PathJoinSubstitution([FindPackageShare("bayesgame_ros"), "config", file])],
        condition=IfCondition(LaunchConfiguration(switch)),
        **options,
    )
