"""The former place of `game.closed_loop`."""

from bayesgame_ros.game.closed_loop import Controls, Stepper, integrate, new_controls, new_stepper

__all__ = ["Controls", "Stepper", "integrate", "new_controls", "new_stepper"]
