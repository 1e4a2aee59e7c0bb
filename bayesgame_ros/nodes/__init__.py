"""All that imports rclpy. The nodes only move messages; the work is done in the other packages."""
