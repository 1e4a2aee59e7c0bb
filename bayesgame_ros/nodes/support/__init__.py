"""What any node runs on: its process, its executor, its parameters and its ROS domain."""
