"""What the launch files work out when they start. Nothing here needs ROS."""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import yaml

from bayesgame_ros.errors import InputError
from bayesgame_ros.nodes.support.domain import apart, present_domain
from bayesgame_ros.support.cache import cache_directory
from bayesgame_ros.support.resources import share_directory

PERSPECTIVE = share_directory() / "config" / "bayesgame.perspective"
_VIEW = share_directory() / "config" / "bayesgame.rviz"
_DOMAIN = 87


class DomainChange(NamedTuple):
    """The environment variables that move a demo, and the sentences that tell the user of it."""

    variables: dict[str, str]
    notice: str


def choose_domain(wanted: str, environment: Mapping[str, str]) -> DomainChange | None:
    """`wanted` is own, inherit or a number. The result is None if the demo stays where it is."""
    yours = present_domain(environment)
    if wanted in ("inherit", yours):
        return None
    if wanted == "own":
        number = _DOMAIN + 1 if yours == str(_DOMAIN) else _DOMAIN
    elif wanted.isdecimal():
        number = int(wanted)
    else:
        raise RuntimeError(f"domain is '{wanted}'; give own, inherit or a number")
    notice = (
        f"The demo runs in ROS_DOMAIN_ID {number}, on this machine only, so that its made-up "
        f"topics stay out of your domain {yours}. domain:=inherit would join that."
    )
    return DomainChange(apart(number, environment), notice)


def write_view(config: str, overrides: str) -> Path:
    """Write the shipped view for RViz, moved onto the game's workspace and into its frame."""
    from bayesgame_ros.config.build import read_game_file  # It takes a second to import.
    from bayesgame_ros.config.framing import find_workspace

    document = yaml.safe_load(_VIEW.read_text(encoding="utf-8"))
    with suppress(InputError):  # The estimator says what is wrong.
        file = read_game_file(config, filter(str.strip, overrides.split(";")))
        workspace = find_workspace(file)
        manager = document["Visualization Manager"]
        manager["Global Options"]["Fixed Frame"] = file.view.frame
        camera = manager["Views"]["Current"]
        camera["Focal Point"] = dict(zip("XYZ", workspace.centre))
        camera["Distance"] *= workspace.scale
    text = yaml.safe_dump(document).encode()
    path = cache_directory() / f"view_{zlib.crc32(text):x}.rviz"
    path.write_bytes(text)
    return path
