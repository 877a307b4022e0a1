"""A seeded scene like the paper's experiment, its sensors and its images."""
