"""Serialized ROS messages to plain readings, and estimates back to bytes. No ROS import."""
