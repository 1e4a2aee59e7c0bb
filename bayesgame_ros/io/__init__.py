"""Reads and writes the formats of logs and results, without ROS."""
