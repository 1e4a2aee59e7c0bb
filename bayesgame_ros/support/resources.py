"""Finds the files that ship with the package: in a checkout, a colcon prefix or a pip prefix."""

from functools import cache
from pathlib import Path

from bayesgame_ros.errors import InputError

_FIRST_EXAMPLE = "lq"  # It is listed first, since it is the one to begin with.


@cache
def share_directory() -> Path:
    """Return the folder that holds config/, launch/ and msg/."""
    package = Path(__file__).absolute().parents[1]
    checkout = package.parent
    prefixes = [parent / "share" / package.name for parent in package.parents]
    for candidate in (checkout, *prefixes):
        if (candidate / "msg" / "Posterior.msg").is_file():
            return candidate
    raise InputError("the files that ship with bayesgame_ros are missing; install it again")


def find_game_file(name: str | Path) -> Path:
    """Return the game file at this path, or else the shipped one of this name."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    shipped = {file.stem: file for file in (share_directory() / "config").glob("*.yaml")}
    stem = str(name).removesuffix(".yaml")
    if stem in shipped:
        return shipped[stem]
    names = sorted(shipped, key=lambda each: (each != _FIRST_EXAMPLE, each))
    raise InputError(f"there is no game file '{name}'; give a path, or one of {', '.join(names)}")
