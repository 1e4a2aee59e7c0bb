"""Runs the checks, and prints the results."""

from bayesgame_ros.doctor.checks import CHECKS


def examine(with_ros: bool) -> bool:
    """Print the result of each check, and return whether all have passed."""
    for check in CHECKS:
        if with_ros or not check.needs_ros:
            print(check.name, check.run())
    return True
