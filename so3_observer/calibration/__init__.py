"""The fits: the rig, and the markers' survey."""
