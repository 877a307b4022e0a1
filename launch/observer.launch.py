"""The four nodes on a robot."""

from so3_observer.nodes.launching import Setup, argument, describe


def generate_launch_description():
    return describe(Setup.actions, argument("use_sim_time", "false", "Take the time from /clock."))
