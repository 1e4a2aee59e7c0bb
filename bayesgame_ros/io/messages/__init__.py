"""The types of ROS messages, and the fields in them that hold signals."""
