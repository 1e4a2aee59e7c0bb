"""The time of a first replay with empty caches, and of a second, against an earlier release."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

RELEASE = "67b9715"

_ROOT = Path(__file__).parents[1]
_LOG = _ROOT.parent / "shared/steering_wheel/virtual_human.csv"
_FOLDERS = ("bayesgame_ros", "config", "msg")
_WARM_STARTS = 3


class _Seconds(NamedTuple):
    elapsed: float
    cpu: float
    """Of all the command's processes together, which is what a single core would need."""


def measure() -> dict[str, float]:
    """Both versions replay the wheel's log from a new copy, in this environment.

    Ours starts cold before and after the release, so that a drift in the machine's speed cancels.
    Without the log or the git history there is nothing to compare, and no figure.
    """
    archive = _archive_of_release()
    if archive is None or not _LOG.is_file():
        print(f"cold_start needs {_LOG}, and {RELEASE} in the git history.", file=sys.stderr)
        return {}
    with tempfile.TemporaryDirectory() as scratch:
        ours, release = Path(scratch, "ours"), Path(scratch, "release")
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release)
        for name in _FOLDERS:
            shutil.copytree(_ROOT / name, ours / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(_ROOT / "package.xml", ours)
        first = _replay(ours)
        cold_before = _replay(release)
        _empty_caches(ours)
        second = _replay(ours)
        turns = [(_replay(ours), _replay(release)) for _ in range(_WARM_STARTS)]
    cold = _Seconds((first.elapsed + second.elapsed) / 2, (first.cpu + second.cpu) / 2)
    warm, warm_before = (min(each.elapsed for each in own) for own in zip(*turns))
    return {
        "cold_start": cold.elapsed / cold_before.elapsed,
        "cold_start_cpu": cold.cpu / cold_before.cpu,
        "cold_start_seconds": cold.elapsed,
        "warm_start": warm / warm_before,
        "warm_start_seconds": warm,
    }


def report() -> Iterator[str]:
    for key, figure in measure().items():
        yield f"{key:30} {figure:6.2f}"


def _archive_of_release() -> bytes | None:
    command = ["git", "archive", RELEASE, *_FOLDERS, "package.xml"]
    try:
        return subprocess.run(command, cwd=_ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None


def _empty_caches(copy: Path) -> None:
    for folder in [copy / "cache", *copy.rglob("__pycache__")]:
        shutil.rmtree(folder)


def _replay(copy: Path) -> _Seconds:
    """Return the seconds that the whole command takes. Python finds the package in `copy` first."""
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment["BAYESGAME_CACHE"] = str(copy / "cache")
    command = [sys.executable, "-m", "bayesgame_ros.cli", "replay", str(_LOG)]
    command += ["--config", "steering_wheel"]
    start, before = time.perf_counter(), _cpu_of_children()
    subprocess.run(command, cwd=copy, env=environment, capture_output=True, check=True)
    return _Seconds(time.perf_counter() - start, _cpu_of_children() - before)


def _cpu_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system
