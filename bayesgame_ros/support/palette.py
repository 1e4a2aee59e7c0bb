"""Colours that stay apart for colour-blind readers (Okabe and Ito's)."""

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]
