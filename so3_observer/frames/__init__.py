"""Where things are: the TF tree, the markers, the cameras and the tracked rig."""
