"""Bags, replay, calibration and reports, with no ROS installed."""
