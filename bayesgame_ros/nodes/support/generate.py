"""Builds the package's messages where ROS comes from pip. On a ROS installation, colcon does."""

import hashlib
import importlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from bayesgame_ros import GENERATED
from bayesgame_ros.errors import InputError
from bayesgame_ros.support.cache import is_writable
from bayesgame_ros.support.resources import share_directory

_FOLDERS = ("config", "launch", "msg", "resource")
_FILES = ("CMakeLists.txt", "package.xml", "plugin.xml")


def ensure_messages() -> None:
    """Make `bayesgame_ros.msg` importable, or say what is missing."""
    if importlib.util.find_spec("rclpy") is None:
        raise InputError(
            "this needs ROS 2. Source an installation, or in a virtual environment of its own "
            "run `pip install '.[ros]'` from the repository"
        )
    if importlib.util.find_spec("ros_wheels_bootstrapper") is None:
        if importlib.util.find_spec("bayesgame_ros.msg") is None:
            raise InputError("the messages are not built; run `colcon build` and source the result")
        return
    found = importlib.util.find_spec("bayesgame_ros.msg")
    if found and found.origin and GENERATED not in Path(found.origin).parents:
        return  # From a sourced colcon workspace.
    import fcntl  # The wheels exist for Linux only.

    source = share_directory()
    files = sorted(file for folder in _FOLDERS for file in (source / folder).glob("*.*"))
    files += [source / name for name in _FILES]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    stamp = GENERATED / "built"
    if stamp.is_file() and stamp.read_text() == digest:
        return
    if not is_writable(GENERATED):
        raise InputError(
            f"the messages are not built, and {sys.prefix} is read-only; run `bayesgame prepare` "
            "once as its owner, as when the image is built"
        )
    with (GENERATED / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not stamp.is_file() or stamp.read_text() != digest:
            print("Building the ROS messages, once for this environment ...", file=sys.stderr)
            _build(source)
            stamp.write_text(digest)
    sys.path_importer_cache.pop(str(GENERATED / "bayesgame_ros"), None)
    importlib.invalidate_caches()


def _build(source: Path) -> None:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    environment = os.environ | {"PATH": path}
    environment |= dict.fromkeys(["AMENT_PREFIX_PATH", "CMAKE_PREFIX_PATH"], sys.prefix)
    with tempfile.TemporaryDirectory(prefix="bayesgame") as scratch:
        copy, build = Path(scratch, "source"), str(Path(scratch, "build"))
        for folder in _FOLDERS:  # In a wheel's install, the source is also the destination.
            shutil.copytree(source / folder, copy / folder)
        for name in _FILES:
            shutil.copy(source / name, copy)
        options = {
            "CMAKE_INSTALL_PREFIX": sys.prefix,
            "PYTHON_INSTALL_DIR": GENERATED.relative_to(sys.prefix),
            "Python3_EXECUTABLE": sys.executable,
            "CMAKE_C_FLAGS": "-O2",
            "INSTALL_PYTHON_SOURCES": "OFF",
            "BUILD_TESTING": "OFF",
        }
        for arguments in (
            ["-S", str(copy), "-B", build, *(f"-D{key}={value}" for key, value in options.items())],
            ["--build", build, "--parallel", str(os.cpu_count() or 2), "--target", "install"],
        ):
            try:
                command = ["cmake", *arguments]
                subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                raise InputError(
                    "building the messages failed; it needs make, a C++ compiler and Python's "
                    f"headers (build-essential, python3-dev).\n{getattr(error, 'stderr', error)}"
                ) from None


def require_messages() -> None:
    """The same for an executable, which ends with the message."""
    try:
        ensure_messages()
    except InputError as error:
        sys.exit(f"error: {error}")
