"""The four nodes on a robot."""

from so3_observer.launching.description import Setup, argument, describe


def generate_launch_description():
    return describe(Setup.actions, argument("use_sim_time", "false", "Take the time from /clock."))
