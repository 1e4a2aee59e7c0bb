"""The plant under the players' policies, for many draws of their weights at once.

Draws lie along the last axis of every array. They are integrated in batches of up to LANES, in
which each draw has one lane.
"""

from bayesgame_ros.game.closed_loop.feedback import Controls, new_controls
from bayesgame_ros.game.closed_loop.runge_kutta import Stepper, integrate, new_stepper

__all__ = ["Controls", "Stepper", "integrate", "new_controls", "new_stepper"]
