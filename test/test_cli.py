"""The declaration of the commands."""

import subprocess
import sys


def test_help_imports_nothing_that_is_slow():
    script = "import sys, bayesgame_ros.cli; print(*sys.modules)"
    listing = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    imported = set(listing.stdout.decode().split())
    assert not imported & {"matplotlib", "numba", "numpy", "pydantic", "rclpy", "rich"}
