"""Colours that stay apart for colour-blind readers (Okabe and Ito's)."""

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

AWAY_COLOUR = "#000000"
AWAY_OPACITY = 0.09
"""Every view shades the times in which a player is away with this."""


def colour(index: int) -> str:
    """Return the colour of the player or curve with this index. After eight, they repeat."""
    return COLOURS[index % len(COLOURS)]
