"""The four stages without ROS: the nodes and the replay both drive these."""
