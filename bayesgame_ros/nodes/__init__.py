"""All that imports rclpy. The nodes only move messages, and the other packages do the work.

estimator, forecaster, robot    The three executables. Each has its node in `*_node.py`.
components/                     The parts of the estimator's and the forecaster's node.
topics/                         Their subscriptions and publishers.
rviz/                           Their markers.
support/                        What any node runs on: its process, executor and parameters.
tools/                          The demo, the log player, and the window's link to an estimator.
"""
