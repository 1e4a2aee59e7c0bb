"""A controller to copy: u = -K e, with the advised K while there is one, and else a fixed K."""

import os
from contextlib import suppress

import numpy as np
import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from std_msgs.msg import Float64MultiArray

from bayesgame_ros.msg import Advice

BLEND_SECONDS = 0.2  # The gain follows its target with this time constant, ...
LARGEST_BLEND = 0.2  # ... and covers at most this share of the way at once, even after a gap.


class Controller(Node):
    """Answers each `error`, which is x - r, with an `effort`. Give `fixed_gain` by rows."""

    def __init__(self) -> None:
        super().__init__("bayesgame_controller")
        fixed_gain = self.declare_parameter("fixed_gain", rclpy.Parameter.Type.DOUBLE_ARRAY).value
        if fixed_gain is None:
            raise SystemExit("error: give a gain that you trust, as in -p fixed_gain:=[1.0,0.5]")
        self.fixed_gain = np.array(fixed_gain)
        self.gain = self.fixed_gain
        self.advice = Advice()  # It has expired long ago.
        self.last_time = self.get_clock().now()
        self.effort = self.create_publisher(Float64MultiArray, "effort", 1)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.create_subscription(Advice, "bayesgame/advice", self.on_advice, latched)
        self.create_subscription(Float64MultiArray, "error", self.on_error, 1)

    def on_advice(self, advice: Advice) -> None:
        if len(advice.gain) == len(self.fixed_gain):
            self.advice = advice
        else:
            self.get_logger().error(f"Give fixed_gain {len(advice.gain)} numbers.", once=True)

    def on_error(self, error: Float64MultiArray) -> None:
        now = self.get_clock().now()
        is_valid = now < Time.from_msg(self.advice.valid_until)
        is_usable = is_valid and self.advice.state != Advice.UNCERTIFIED
        target = np.array(self.advice.gain) if is_usable else self.fixed_gain
        elapsed = (now - self.last_time).nanoseconds / 1e9
        self.last_time = now
        blend = np.clip(elapsed / BLEND_SECONDS, 0, LARGEST_BLEND)
        self.gain = self.gain + blend * (target - self.gain)
        effort = -self.gain.reshape(-1, len(error.data)) @ error.data
        self.effort.publish(Float64MultiArray(data=effort.tolist()))


def main() -> None:
    """Run the controller until Ctrl-C."""
    os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    rclpy.init()
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(Controller())


if __name__ == "__main__":
    main()
