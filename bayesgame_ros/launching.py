"""What the launch files share."""

import zlib
from contextlib import suppress
from typing import Any

import yaml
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

from bayesgame_ros.cache import cache_directory
from bayesgame_ros.errors import InputError
from bayesgame_ros.nodes.domain import apart, present_domain
from bayesgame_ros.resources import share_directory

_CONFIG = share_directory() / "config"
_DOMAIN = 87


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
            arguments=[
                "--force-discover",
                "--perspective-file",
                str(_CONFIG / "bayesgame.perspective"),
            ],
            condition=IfCondition(LaunchConfiguration("rqt")),
        ),
    ]


def own_domain(actions: list[Any]) -> Any:
    """These actions, kept out of the ROS domain of whoever launches them."""

    def move(context: Any) -> list[Any]:
        wanted, yours = (
            LaunchConfiguration("domain").perform(context),
            present_domain(context.environment),
        )
        if wanted in ("inherit", yours):
            return []
        if not (wanted == "own" or wanted.isdecimal()):
            raise RuntimeError(f"domain is '{wanted}'; give own, inherit or a number")
        number = _DOMAIN + (yours == str(_DOMAIN)) if wanted == "own" else int(wanted)
        text = (
            f"The demo runs in ROS_DOMAIN_ID {number}, on this machine only, so that its made-up "
            f"topics stay out of your domain {yours}. domain:=inherit would join that."
        )
        variables = apart(number, context.environment).items()
        return [LogInfo(msg=text), *(SetEnvironmentVariable(*each) for each in variables)]

    choice = argument("domain", "The demo's ROS domain: its own, inherit, or a number", "own")
    return GroupAction([choice, OpaqueFunction(function=move), *actions])


def _rviz(context: Any) -> list[Any]:
    """With the shipped view, moved onto the game's workspace and into its frame."""
    from bayesgame_ros.config.build import read_game_file  # It takes a second to import.
    from bayesgame_ros.config.framing import find_workspace

    config, overrides = (
        LaunchConfiguration(key).perform(context) for key in ("config", "overrides")
    )
    document = yaml.safe_load((_CONFIG / "bayesgame.rviz").read_text(encoding="utf-8"))
    with suppress(InputError):  # The estimator says what is wrong.
        file = read_game_file(config, filter(str.strip, overrides.split(";")))
        workspace, manager = find_workspace(file), document["Visualization Manager"]
        manager["Global Options"]["Fixed Frame"] = file.view.frame
        manager["Views"]["Current"]["Focal Point"] = dict(zip("XYZ", workspace.centre))
        manager["Views"]["Current"]["Distance"] *= workspace.scale
    text = yaml.safe_dump(document).encode()
    path = cache_directory() / f"view_{zlib.crc32(text):x}.rviz"
    path.write_bytes(text)
    options = {"arguments": ["-d", str(path)], "parameters": [parameter("use_sim_time", bool)]}
    return [
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=LaunchConfiguration("namespace"),
            **options,
        )
    ]
