"""Recordings, maps, message codecs and model bundles. Nothing here imports rclpy."""
