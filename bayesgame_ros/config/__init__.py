"""The game file: read, validated, and turned into the objects that node and replay share.

yaml_reader    text -> nested dictionaries
game_file      applies the overrides, and checks the keys against the `schema` -> GameFile
builders       GameFile -> the game, priors, options, the map of signals and the simulation
build          the `Setup`, which holds all of these
"""

from bayesgame_ros.config.build import Setup, load_game

__all__ = ["Setup", "load_game"]
