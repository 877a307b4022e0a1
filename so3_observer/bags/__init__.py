"""Reading and writing bags and trajectories."""
