"""Calibrates a rig, and writes a parameter file."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..bags.playback import Playback
from ..bags.reader import Bag
from ..calibration.recording import record
from ..calibration.rig import MAX_DURATION, RigCalibration
from ..files import write_text
from ..parameters.parameter_files import format_parameters, read_parameters
from ..summary import Summary
from .arguments import (
    add_bag,
    add_parameters,
    command_line,
    parameters_of,
    path,
    require_replaceable,
    shows_progress,
)


def add_arguments(parser: ArgumentParser) -> None:
    add_parameters(parser)
    add_bag(parser)
    parser.add_argument(
        "--out", type=path, metavar="FILE", required=True, help="the parameter file to write"
    )


def run(arguments: Namespace) -> None:
    parameters, out = parameters_of(arguments), arguments.out
    inputs = (arguments.params, parameters.get("marker_map"))
    require_replaceable(out, read_parameters, "parameter file", *inputs)
    summary, values = calibrate(arguments.bag, parameters, shows_progress())
    # The file also holds the parameters that were given, so that it stands alone.
    write_text(out, format_parameters(parameters | values, summary.body()))
    summary.verdict = f"wrote {out}, {summary.verdict}"
    summary.next_step = command_line("replay", arguments.bag, "--params", out, "--out", "result")
    print(summary)


def calibrate(
    bag_path: Path, parameters: Mapping[str, Any], progress: bool = False
) -> tuple[Summary, dict[str, Any]]:
    """Return the findings, and the parameters that the motion determines."""
    with Bag(bag_path) as bag:
        recording = record(Playback(bag, parameters), progress, MAX_DURATION)
    summary = Summary(f"Calibration from {bag_path.resolve().name}", warnings=list(bag.notes))
    with tqdm(desc="fitting", unit=" steps", leave=False, disable=not progress) as bar:
        rig = RigCalibration(recording, parameters, summary, tick=bar.update)
    summary.good = not rig.undetermined
    summary.verdict = rig.verdict
    return summary, rig.values
