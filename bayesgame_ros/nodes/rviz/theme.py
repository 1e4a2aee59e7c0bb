"""The colours of the markers, which are chosen for RViz's dark background."""

from typing import NamedTuple

BACKGROUND = "#202020"
"""The background of config/bayesgame.rviz."""
FOREGROUND = "#F0F0F0"
GREY = "#8C8C8C"
FORECAST = "#56B4E9"
GOAL = "#F0E442"
BOUND = "#E0605A"
GOOD = "#2FD6A2"
CAUTION = "#E69F00"
BAD = "#FF6E5A"

_PLAYERS = ("#FF8A3D", "#2FD6A2", "#F29BCB", "#F0E442")
"""From Okabe and Ito's palette for colour-blind readers, made lighter for the dark."""


class RegionStyle(NamedTuple):
    """How a region around the forecast's mean is drawn."""

    namespace: str
    opacity: float
    layer: int


ENVELOPE = RegionStyle(namespace="envelope", opacity=0.3, layer=1)
BAND = RegionStyle(namespace="band", opacity=0.65, layer=2)
"""The 95% band is the narrower region, so it lies on top of the envelope."""


def player_colour(player: int) -> str:
    """Return the colour of the player with this index."""
    return _PLAYERS[player % len(_PLAYERS)]


def channels(colour: str) -> bytes:
    """Return the red, green and blue of a colour `#RRGGBB`, each from 0 to 255."""
    return bytes.fromhex(colour[1:])


def blend_with_background(colour: str, opacity: float) -> str:
    """Return the opaque colour that looks like `colour` at this opacity.

    Translucent triangles that overlap would show their seams.
    """
    blended = bytes(
        round(opacity * front + (1 - opacity) * back)
        for front, back in zip(channels(colour), channels(BACKGROUND))
    )
    return f"#{blended.hex()}"
