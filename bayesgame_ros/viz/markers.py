"""A released name of `nodes.markers`."""

from bayesgame_ros.nodes.markers import cleared, draw, mean_path

__all__ = ["cleared", "draw", "mean_path"]
