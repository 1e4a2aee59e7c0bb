"""A released name of `nodes.rviz.markers`."""

from bayesgame_ros.nodes.rviz.markers import cleared, draw, mean_path

__all__ = ["cleared", "draw", "mean_path"]
