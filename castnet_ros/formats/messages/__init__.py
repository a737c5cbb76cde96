"""ROS 2 messages as raw CDR bytes."""
