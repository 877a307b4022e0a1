"""`so3-observer`. Only the chosen command's module is imported, so that all start quickly."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from .errors import InputError
from .summary import printable

COMMANDS = {
    "markers": "Write printable markers or a board at true size, with a marker map.",
    "detect": "Show the markers in one picture, with their lines of sight.",
    "check": "Say whether a recording will work, and what to change.",
    "survey": "Measure the markers' poses from a walk or a drive, and write a marker map.",
    "calibrate": "Find the camera's mounting and the time offsets from a minute of waving the rig.",
    "convert-map": "Turn another tool's marker map into ours, and draw it.",
    "replay": "Run the four stages over a bag, and write the estimate and a report.",
    "certify": "Hold Theorem 1 against a bag, or a marker map and a path, and design gains.",
    "simulate": "Write a simulated recording as a bag.",
    "demo": "Run the simulator and the four nodes as separate processes; this needs ROS 2.",
    "paper-example": "Run the paper's numerical example, and draw its two error plots.",
    "paper-experiment": "Run the set-up of the paper's experiment in simulation.",
}
"""Each is a module of `commands`, with `add_arguments` and `run`."""

FROM_PIP = ("rosbags", "mcap", "zstandard", "lz4")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # No matrix here is worth a second thread.
    # The stages make many short-lived tuples and no cycles; frequent collection only costs time.
    gc.set_threshold(50_000)
    try:
        arguments = build_parser(words[:1]).parse_args(words)
        if argv is None:  # What has been imported stays until this process ends.
            gc.freeze()
        return arguments.run(arguments) or 0
    except (InputError, OSError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in FROM_PIP:
            raise
        print(
            f"error: this needs the Python package {package}. Install it with `pip install "
            f"{package}` in a virtual environment; docs/rig.md says how beside ROS",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        return 130


def build_parser(chosen: Sequence[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """Return a parser that knows the arguments of the `chosen` commands."""
    parser = argparse.ArgumentParser(
        prog="so3-observer",
        description="Attitude, gyro bias and position from an IMU and a camera that sees markers.",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, text in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text)
        if name in chosen:
            module = import_module(f"so3_observer.commands.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


if __name__ == "__main__":
    sys.exit(main())
