"""The simulator and the four nodes."""

from so3_observer.launching.description import argument, describe
from so3_observer.launching.plan import Plan


def generate_launch_description():
    return describe(
        Plan.demo,
        argument("seed", "0", "Chooses the simulated motion and noise."),
        argument("markers", "2", "The number of simulated markers."),
        argument("mocap", "true", "Simulate a mocap; without one the observer gets a marker map."),
        argument("robot", "none", "A wheeled base in a corridor, such as differential; no mocap."),
        rviz="true",
        inputs=False,
    )
