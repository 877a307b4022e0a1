"""The four nodes on a bag, played with its clock."""

from so3_observer.launching.description import argument, describe
from so3_observer.launching.plan import Plan


def generate_launch_description():
    return describe(
        Plan.playback,
        argument("bag", None, "The bag to play."),
        argument("rate", "1.0", "The speed of playback."),
        argument("loop", "false", "Start again at the end."),
        rviz="true",
    )
