"""The four nodes on a robot."""

from so3_observer.launching.description import argument, describe
from so3_observer.launching.plan import Plan


def generate_launch_description():
    return describe(Plan.robot, argument("use_sim_time", "false", "Take the time from /clock."))
