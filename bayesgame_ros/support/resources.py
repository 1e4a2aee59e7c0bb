"""Finds the files that ship with the package: in a checkout, a colcon prefix or a pip prefix."""

from functools import cache
from pathlib import Path

from bayesgame_ros.errors import InputError


@cache
def share_directory() -> Path:
    here = Path(__file__).absolute().parents[1]
    for candidate in (here.parent, *(parent / "share" / here.name for parent in here.parents)):
        if (candidate / "msg" / "Posterior.msg").is_file():
            return candidate
    raise InputError("the files that ship with bayesgame_ros are missing; install it again")


def find_game_file(name: str | Path) -> Path:
    """A path, or the bare name of a shipped game file."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    files = (share_directory() / "config").glob("*.yaml")
    shipped = {f.stem: f for f in sorted(files, key=lambda f: (f.stem != "lq", f.stem))}
    if (stem := str(name).removesuffix(".yaml")) in shipped:
        return shipped[stem]
    raise InputError(f"there is no game file '{name}'; give a path, or one of {', '.join(shipped)}")
