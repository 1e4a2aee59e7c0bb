"""How estimates are put into words and digits."""

import math
import re

from bayesgame_ros.config import Setup
from bayesgame_ros.game.model import Role


def plus_minus(mean: float, spread: float) -> tuple[str, str]:
    """Both to the spread's second digit, but to no more than five digits of the mean."""
    size = max(spread, abs(mean) * 1e-3, 1e-12)
    digits = max(0, 1 - math.floor(math.log10(size)))
    return f"{mean:.{digits}f}", f"{spread:.{digits}f}"


def meaning(setup: Setup, role: Role, weight: str) -> str:
    """The signals that a quadratic weight multiplies, such as `angle²`."""
    if not (match := re.fullmatch(r"([PQR])\[(\d+),(\d+)\]", weight)):
        return ""
    first = setup.game.states + role.inputs.start if match[1] == "R" else 0
    left, right = (setup.quantities[first + int(index)].name for index in match.groups()[1:])
    return f"{left}²" if left == right else f"{left} · {right}"
