"""What the name of a signal suggests."""

import re
from collections.abc import Sequence

OTHER, DISTURBANCE, REFERENCE, INPUT, PLAIN = range(5)

_REFERENCE = r"ref|reference|goal|target|desired|des|setpoint|r\d+"
_FORCE = r"torques?|forces?|wrench|efforts?|tau|f[xyz]?"
_KINDS = {
    OTHER: r"header|seq|stamp|time|timestamp|covariance|true|truth|error|err|buttons\d*|id|index",
    DISTURBANCE: r"dist|disturbances?|probe|perturbation",
    REFERENCE: _REFERENCE,
    INPUT: rf"({_FORCE})\d*|cmd|commands?|inputs?|output|u\d*|joy|axes\d*",
}
_NO_SIGNALS = (
    "bayesgame_ros",
    "rcl_interfaces",
    "rosgraph_msgs",
    "diagnostic_msgs",
    "visualization",
)
_FILLERS = r"field|data|pose|twist|wrench|transforms?|joint|states?|feedback|actual|measured|msg"


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def has(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(name))


def kind_of(name: str, message_type: str) -> int:
    quaternion = re.search(r"(orientation|rotation)\W[xyzw]$", name)
    if quaternion or message_type.startswith(_NO_SIGNALS) or message_type.endswith("Image"):
        return OTHER
    if re.fullmatch(r"\W*d(_?\d+)?( data.*)?", name):
        return DISTURBANCE
    name = f"{name} {message_type.rpartition('/')[2] * message_type.endswith('/Joy')}"
    return next((kind for kind, pattern in _KINDS.items() if has(name, pattern)), PLAIN)


def is_position(name: str) -> bool:
    return has(name, r"(positions?|pos|pose|angle|translation|q|theta)\d*")


def is_velocity(name: str) -> bool:
    return has(name, r"(vel|velocity|velocities|speed|twist|rate)\d*")


def is_force(name: str) -> bool:
    return has(name, rf"({_FORCE})\d*")


def likeness(state: str, reference: str) -> int:
    """How many last words a reference shares with a state, if it is named after it."""
    ends = []
    for name in (state, reference):
        plain = (re.sub(r"^[xr](?=\d)", "", word) for word in words(name))
        ends.append([w[:5] for w in plain if not re.fullmatch(f"{_REFERENCE}|{_FILLERS}", w)][::-1])
    shared = next((k for k, (a, b) in enumerate(zip(*ends)) if a != b), min(map(len, ends)))
    return shared if shared >= min(2, *map(len, ends)) else 0


def stem(name: str) -> str:
    """What the axes or joints of one vector have in common."""
    return re.sub(r"\[[^\]]*\]$|(?<=[\W_])\d+$|(?<=[\W_f])[xyz]$", "", name)


def identifiers(names: Sequence[str], taken: Sequence[str] = (), most: int = 2) -> list[str]:
    """Short ones that differ, from each name's last words."""
    found: list[str] = []
    for name in names:
        parts = [w for w in words(name) if w.isascii() and not re.fullmatch(_FILLERS, w)]
        short = name if name.isidentifier() and name.isascii() else "_".join(parts[-most:])
        # In formulas x0, x1 and so on are the states in their order.
        if not short[:1].isalpha() or (re.fullmatch(r"x\d+", short) and short != f"x{len(found)}"):
            short = f"signal_{short}".rstrip("_")
        numbered = (short + f"_{k}" * (k > 1) for k in range(1, len(names) + len(taken) + 2))
        found.append(next(each for each in numbered if each not in (*found, *taken)))
    return found
