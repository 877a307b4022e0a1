"""The cameras, and the markers that they see."""
