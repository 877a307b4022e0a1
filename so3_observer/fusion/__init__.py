"""What makes the observer work on real sensors: late data, gains, sources and the lock."""
