"""Wire formats: the records that the stages take, read from ROS messages and their bytes."""
