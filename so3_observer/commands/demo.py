"""Runs the live demo, if there is a ROS 2 to run it on."""

from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from pathlib import Path

from ..errors import InputError
from .arguments import add_parameters, add_scene, parameters_of, path, scene_of


def add_arguments(parser: ArgumentParser) -> None:
    add_parameters(parser)
    parser.add_argument(
        "--out", type=path, default=Path("out/demo"), metavar="DIR", help="default: out/demo"
    )
    add_scene(parser)


def run(arguments: Namespace) -> None:
    if not (find_spec("rclpy") and find_spec("tf2_msgs")):
        raise InputError("the demo needs ROS 2: source an install, or run tools/demo in a clone")
    from .live_demo import run_demo

    run_demo(arguments.out, parameters_of(arguments), scene_of(arguments))
