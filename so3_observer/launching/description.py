"""Turns a Plan into the actions of the `launch` library."""

import atexit
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    LogInfo,
    OpaqueFunction,
    Shutdown,
    TimerAction,
)
from launch_ros.actions import Node

from launch import LaunchDescription

from ..parameters.stage_settings import SPECS
from .plan import PACKAGE, PARAMETER_ARGUMENTS, Plan, Process, after_exit

SWITCH = ["true", "false"]
DRAIN_TIME = 1.0  # s for the nodes and the recorder to take a bag's last messages


def argument(name: str, default: str | None, description: str) -> DeclareLaunchArgument:
    choices = SWITCH if default in SWITCH else None
    return DeclareLaunchArgument(
        name, default_value=default, description=description, choices=choices
    )


def describe(
    build: Callable[[Plan], list[Process]],
    *arguments: Any,
    rviz: str = "false",
    inputs: bool = True,
) -> LaunchDescription:
    """Return a launch description with the common arguments, and the processes from `build`."""
    common = [
        argument("params_file", "", "A ROS parameter file for all four nodes."),
        argument("namespace", "", "The namespace of the nodes and their topics."),
        argument("rviz", rviz, "Start rviz2 with the package's configuration."),
        argument("one_process", "false", "Run the four nodes in one process, to save memory."),
        argument(
            "record", "", "Record the inputs, less the images, and the outputs in this new bag."
        ),
    ]
    common += [
        argument(name, "", f"{SPECS[name].description} Sets the parameter of this name.")
        for name in (PARAMETER_ARGUMENTS if inputs else ())
    ]
    return LaunchDescription([*arguments, *common, OpaqueFunction(function=partial(_start, build))])


def _start(build: Callable[[Plan], list[Process]], context: Any) -> list[Any]:
    scratch = Path(tempfile.mkdtemp(prefix=f"{PACKAGE}-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    config = Path(get_package_share_directory(PACKAGE), "config")
    plan = Plan(context.launch_configurations, config, scratch)
    processes = build(plan)
    running = {process.role for process in processes}
    has_player = "player" in running

    def on_exit(role: str, event: Any, context: Any) -> list[Any]:
        running.discard(role)
        if context.is_shutdown:
            return []
        playing = "player" in running or not has_player
        text, ends = after_exit(role, event.returncode, "rviz" in running, playing)
        actions = [LogInfo(msg=text)] if text else []
        return [*actions, TimerAction(period=DRAIN_TIME, actions=[Shutdown()])] if ends else actions

    return [_action(item, plan.namespace, partial(on_exit, item.role)) for item in processes]


def _action(process: Process, namespace: str, on_exit: Callable[..., list[Any]]) -> Any:
    common = {"additional_env": process.environment, "output": "screen", "on_exit": on_exit}
    if not process.package:
        return ExecuteProcess(cmd=process.command, name=process.role, **common)
    return Node(
        package=process.package,
        executable=process.command[0],
        arguments=process.command[1:],
        name=process.name,
        namespace=namespace,
        parameters=[process.parameters] if process.parameters else None,
        remappings=process.remappings or None,
        **common,
    )
