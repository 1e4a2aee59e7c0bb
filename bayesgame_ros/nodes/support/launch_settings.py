"""Works out the settings that the launch files need when they start. Nothing here needs ROS."""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from bayesgame_ros.errors import InputError
from bayesgame_ros.nodes.support.domain import current_domain, isolating_variables
from bayesgame_ros.support.cache import cache_directory
from bayesgame_ros.support.resources import share_directory

PERSPECTIVE = share_directory() / "config" / "bayesgame.perspective"
"""The layout of rqt that opens this package's plugin."""

_SHIPPED_VIEW = share_directory() / "config" / "bayesgame.rviz"
_DEMO_DOMAIN = 87  # It is fixed, so that a second terminal can join the demo.


class DomainChange(NamedTuple):
    """The environment variables that move a demo, and the sentences that tell the user of it."""

    variables: dict[str, str]
    notice: str


def choose_domain(wanted: str, environment: Mapping[str, str]) -> DomainChange | None:
    """Return how to move the demo to the `wanted` domain, or None if it stays where it is.

    `wanted` is own, inherit or a number.
    """
    current = current_domain(environment)
    if wanted in ("inherit", current):
        return None
    if wanted == "own":
        domain = _DEMO_DOMAIN + 1 if current == str(_DEMO_DOMAIN) else _DEMO_DOMAIN
    elif wanted.isdecimal():
        domain = int(wanted)
    else:
        raise RuntimeError(f"domain is '{wanted}'; give own, inherit or a number")
    notice = (
        f"The demo runs in ROS_DOMAIN_ID {domain}, on this machine only, so that its made-up "
        f"topics stay out of your domain {current}. domain:=inherit would join that."
    )
    return DomainChange(variables=isolating_variables(domain, environment), notice=notice)


def split_overrides(overrides: str) -> list[str]:
    """Return each KEY=VALUE of a text in which semicolons divide them."""
    return [override for override in overrides.split(";") if override.strip()]


def write_view(config: str, overrides: str) -> Path:
    """Write the shipped view for RViz, fitted to the game, and return its path."""
    view = yaml.safe_load(_SHIPPED_VIEW.read_text(encoding="utf-8"))
    with suppress(InputError):  # The estimator says what is wrong with the game file.
        _fit_to_game(view["Visualization Manager"], config, overrides)
    contents = yaml.safe_dump(view).encode()
    path = cache_directory() / f"view_{zlib.crc32(contents):x}.rviz"
    path.write_bytes(contents)
    return path


def _fit_to_game(manager: dict[str, Any], config: str, overrides: str) -> None:
    """Move the view into the game's frame, and its camera onto the game's workspace."""
    from bayesgame_ros.config.game_file import read_game_file
    from bayesgame_ros.config.workspace import find_workspace

    file = read_game_file(config, split_overrides(overrides))
    workspace = find_workspace(file)
    manager["Global Options"]["Fixed Frame"] = file.view.frame
    camera = manager["Views"]["Current"]
    camera["Focal Point"] = dict(zip("XYZ", workspace.centre))
    camera["Distance"] *= workspace.scale
