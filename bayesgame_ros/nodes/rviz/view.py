"""Fits RViz's view to a game. The launch files run this module, and read the path it prints."""

import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from bayesgame_ros.config.game_file import read_game_file
from bayesgame_ros.config.workspace import find_workspace
from bayesgame_ros.errors import InputError
from bayesgame_ros.nodes.support.launch_settings import SHIPPED_VIEW, split_overrides
from bayesgame_ros.support.cache import cache_directory


def write_view(config: str, overrides: str) -> Path:
    """Write the shipped view for RViz, fitted to the game, and return its path."""
    view = yaml.safe_load(SHIPPED_VIEW.read_text(encoding="utf-8"))
    with suppress(InputError):  # The estimator says what is wrong with the game file.
        _fit_to_game(view["Visualization Manager"], config, overrides)
    contents = yaml.safe_dump(view).encode()
    path = cache_directory() / f"view_{zlib.crc32(contents):x}.rviz"
    path.write_bytes(contents)
    return path


def _fit_to_game(manager: dict[str, Any], config: str, overrides: str) -> None:
    """Move the view into the game's frame, and its camera onto the game's workspace."""
    file = read_game_file(config, split_overrides(overrides))
    workspace = find_workspace(file)
    manager["Global Options"]["Fixed Frame"] = file.view.frame
    camera = manager["Views"]["Current"]
    camera["Focal Point"] = dict(zip("XYZ", workspace.centre))
    camera["Distance"] *= workspace.scale


if __name__ == "__main__":
    print(write_view(*sys.argv[1:]))
