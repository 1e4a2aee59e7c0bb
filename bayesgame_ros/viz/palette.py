"""A released name of `bayesgame_ros.palette`."""

from bayesgame_ros.palette import COLOURS, colour

__all__ = ["COLOURS", "colour"]
