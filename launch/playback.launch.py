"""The four nodes on a bag, played with its clock."""

from launch.actions import ExecuteProcess

from so3_observer.launching.description import argument, describe, transport_environment


def generate_launch_description():
    return describe(
        with_player,
        argument("bag", None, "The bag to play."),
        argument("rate", "1.0", "The speed of playback."),
        argument("loop", "false", "Start again at the end."),
        rviz="true",
    )


def with_player(setup):
    command = setup.prepare_playback()
    player = ExecuteProcess(cmd=command, additional_env=transport_environment(), output="screen")
    return [*setup.actions(), player]
