"""The game file: read, validated, and turned into the objects that node and replay share."""

from bayesgame_ros.config.build import Setup, load_game

__all__ = ["Setup", "load_game"]
