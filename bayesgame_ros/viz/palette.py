"""A released name of `support.palette`."""

from bayesgame_ros.support.palette import COLOURS, colour

__all__ = ["COLOURS", "colour"]
