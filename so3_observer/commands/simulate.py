"""Writes a simulated recording."""

from argparse import ArgumentParser, Namespace

import numpy as np

from ..bags.writer import write_bag
from ..simulation.scene import Scene
from ..simulation.sensors import Sensors
from ..summary import Summary
from .arguments import add_scene, command_line, path, scene_of

TRUTH_RATE = 100.0  # Hz


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out", type=path, metavar="BAG", required=True, help="the bag's folder, which must be new"
    )
    add("--storage", choices=("mcap", "sqlite3"), default="mcap", help="Humble plays sqlite3")
    add_scene(parser)


def run(arguments: Namespace) -> None:
    scene, out = Scene(scene_of(arguments)), arguments.out
    sensors = Sensors(scene)
    write_bag(out, sensors, arguments.storage)
    times = np.arange(0.0, scene.settings.duration + 0.5 / TRUTH_RATE, 1.0 / TRUTH_RATE)
    rows = [sensors.start_ns / 1e9 + times, scene.position(times), scene.attitude(times)]
    np.savetxt(out / "truth.tum", np.column_stack(rows), "%.7f")
    (out / "true_map.yaml").write_text(scene.map_text())
    following = command_line("replay", out, "--out", "result")
    if scene.drive:
        given = ("-p", f"marker_map:={out / 'true_map.yaml'}", "-p", "odometry_topic:=/odom")
        following = command_line("replay", out, "--out", "result", *given)
    elif not scene.settings.mocap:
        following = command_line(
            "survey", out, "--size", scene.settings.marker_size, "--out", "map.yaml"
        )
    verdict = "its folder also has truth.tum and true_map.yaml"
    print(Summary(f"Wrote the simulated bag {out}", verdict=verdict, next_step=following))
