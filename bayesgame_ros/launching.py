"""What the launch files share."""

from typing import Any

from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    LogInfo,
    OpaqueFunction,
    SetEnvironmentVariable,
    Shutdown,
)
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from bayesgame_ros.nodes.support.launch_settings import PERSPECTIVE, choose_domain, write_view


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
        OpaqueFunction(function=_rviz, condition=IfCondition(LaunchConfiguration("rviz"))),
        Node(
            package="rqt_gui",
            executable="rqt_gui",
            namespace=LaunchConfiguration("namespace"),
            # Its list of plugins may be a day old, and so lack this one.
            arguments=["--force-discover", "--perspective-file", str(PERSPECTIVE)],
            condition=IfCondition(LaunchConfiguration("rqt")),
        ),
    ]


def own_domain(actions: list[Any]) -> Any:
    """These actions, kept out of the ROS domain of whoever launches them."""

    def move(context: Any) -> list[Any]:
        wanted = LaunchConfiguration("domain").perform(context)
        change = choose_domain(wanted, context.environment)
        if change is None:
            return []
        settings = [SetEnvironmentVariable(*each) for each in change.variables.items()]
        return [LogInfo(msg=change.notice), *settings]

    choice = argument("domain", "The demo's ROS domain: its own, inherit, or a number", "own")
    return GroupAction([choice, OpaqueFunction(function=move), *actions])


def _rviz(context: Any) -> list[Any]:
    """Start RViz with a view that fits the game."""
    config = LaunchConfiguration("config").perform(context)
    overrides = LaunchConfiguration("overrides").perform(context)
    path = write_view(config, overrides)
    options = {"arguments": ["-d", str(path)], "parameters": [parameter("use_sim_time", bool)]}
    return [
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=LaunchConfiguration("namespace"),
            **options,
        )
    ]
