"""Rotations and poses, in floats and over arrays; a pose from directions."""
