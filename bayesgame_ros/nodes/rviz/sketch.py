"""Lines, areas, arrows and text as markers, in sizes that follow the workspace."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from numpy.typing import ArrayLike
from visualization_msgs.msg import Marker

from bayesgame_ros.config.framing import Workspace
from bayesgame_ros.io.messages.encoding import set_stamp
from bayesgame_ros.numerics import NANOSECONDS, Array
from bayesgame_ros.support.text import to_ascii

BACKGROUND, INK, FAINT = "#202020", "#F0F0F0", "#8C8C8C"
_PLAYERS = ("#FF8A3D", "#2FD6A2", "#F29BCB", "#F0E442")  # Okabe and Ito's, lighter for the dark.
_LAYER = 0.004  # Flat things lie this far above each other.


def player_colour(index: int) -> str:
    return _PLAYERS[index % len(_PLAYERS)]


def dimmed(hue: str, share: float) -> str:
    """As it looks at that opacity. Translucent triangles that overlap would show their seams."""
    pairs = zip(bytes.fromhex(hue[1:]), bytes.fromhex(BACKGROUND[1:]))
    return "#" + bytes(round(share * own + (1 - share) * back) for own, back in pairs).hex()


class Sketch:
    """Points are in metres, and sizes in those of the shipped view. Markers carry no stamp, so
    that RViz draws them with the newest transform."""

    def __init__(self, frame: str, lifetime: float, workspace: Workspace) -> None:
        self._frame, self._lifetime = frame, round(lifetime * NANOSECONDS)
        self._centre, self.scale = np.array(workspace.centre), workspace.scale
        self.markers: list[Any] = []

    def at(self, x: float, y: float) -> Array:
        """The point at a place in the view, counted from its middle."""
        return np.asarray(self._centre + self.scale * np.array([x, y, 0]))

    def line(
        self,
        name: str,
        points: ArrayLike,
        hue: str,
        width: float,
        layer: int = 0,
        pairs: bool = False,
    ) -> None:
        kind = Marker.LINE_LIST if pairs else Marker.LINE_STRIP
        if len(rows := np.asarray(points)) > 1:
            self._add(name, kind, rows, hue, (width * self.scale, 0, 0), layer)

    def area(self, name: str, quads: Array, hue: str, layer: int = 0, alpha: float = 1) -> None:
        """`quads` is (count, 4 corners in order, 3). Flat ones are turned to face up."""
        triangles = quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3, 3)
        down = (
            np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])[:, 2] < 0
        )
        triangles[down] = triangles[down, ::-1]
        marker = self._add(
            name, Marker.TRIANGLE_LIST, triangles.reshape(-1, 3), hue, (1, 1, 1), layer
        )
        marker.color.a = float(alpha)

    def ring(
        self, name: str, centre: Array, radius: float, hue: str, width: float, layer: int
    ) -> None:
        turn = np.linspace(0, 2 * np.pi, 25)
        circle = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
        self.line(name, centre + radius * self.scale * circle, hue, width, layer)

    def arrow(
        self, name: str, tail: Array, vector: Array, hue: str, width: float, layer: int
    ) -> None:
        shaft, length = width * self.scale, float(np.linalg.norm(vector))
        if length > shaft / 2:  # RViz cannot orient an arrow of no length.
            head = shaft, 2.6 * shaft, min(3 * shaft, 0.6 * length)
            self._add(name, Marker.ARROW, np.array([tail, tail + vector]), hue, head, layer)

    def text(self, name: str, text: str, place: Array, hue: str, height: float) -> None:
        """Centred on the place. RViz looks its glyphs up byte by byte."""
        size = 0, 0, height * self.scale
        marker = self._add(name, Marker.TEXT_VIEW_FACING, np.zeros((0, 3)), hue, size, 0)
        marker.text, marker.pose.position = to_ascii(text), to_points(place[None])[0]

    def _add(
        self, name: str, kind: int, points: Array, hue: str, scale: Sequence[float], layer: int
    ) -> Any:
        marker = Marker(ns=name, id=len(self.markers), type=kind, points=to_points(points))
        marker.header.frame_id, marker.pose.position.z = self._frame, layer * _LAYER * self.scale
        set_stamp(marker.lifetime, self._lifetime)
        marker.scale.x, marker.scale.y, marker.scale.z = map(float, scale)
        marker.color.r, marker.color.g, marker.color.b = (c / 255 for c in bytes.fromhex(hue[1:]))
        marker.color.a = 1.0
        self.markers.append(marker)
        return marker


def to_points(rows: Array) -> list[Any]:
    return [Point(x=x, y=y, z=z) for x, y, z in rows.astype(float).tolist()]
