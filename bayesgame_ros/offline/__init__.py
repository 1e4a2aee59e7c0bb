"""The commands that need no ROS: replay, inspect, simulate and paper."""
