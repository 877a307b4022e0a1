"""Calibrates a rig, and writes a parameter file."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..bags.playback import Playback
from ..bags.reader import Bag
from ..calibration import refutations
from ..calibration.intrinsics import judged_lens, with_first_lens
from ..calibration.rig import MAX_DURATION, RigCalibration, fit_to_known, require_motion
from ..calibration.unknowns import Task
from ..errors import InputError
from ..files import write_text
from ..parameters.parameter_files import format_parameters, read_parameters
from ..summary import Summary
from ..vision.calibration import format_calibration
from . import lens_option
from .arguments import (
    add_bag,
    add_parameters,
    command_line,
    fitting,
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
    lens_option.add_lens_arguments(parser)


def run(arguments: Namespace) -> None:
    parameters, out = parameters_of(arguments), arguments.out
    inputs = (arguments.params, parameters.get("marker_map"))
    require_replaceable(out, read_parameters, "parameter file", *inputs)
    lens_option.require_lens_file(arguments, parameters, out, *inputs)
    lens_file = arguments.intrinsics
    summary, values = calibrate(
        arguments.bag, parameters, shows_progress(), lens_file, arguments.lens
    )
    parameters = lens_option.with_lens_file(parameters, lens_file)
    # The file also holds the parameters that were given, so that it stands alone.
    write_text(out, format_parameters(parameters | values, summary.body()))
    summary.verdict = f"wrote {out}{f' and {lens_file}' * bool(lens_file)}, {summary.verdict}"
    summary.next_step = command_line("replay", arguments.bag, "--params", out, "--out", "result")
    print(summary)


def calibrate(
    bag_path: Path,
    parameters: Mapping[str, Any],
    progress: bool = False,
    lens_file: Path | None = None,
    lens_kind: str | None = None,
) -> tuple[Summary, dict[str, Any]]:
    """Return the findings, and the parameters that the motion determines. Write `lens_file`."""
    with Bag(bag_path) as bag:
        playback = Playback(bag, parameters, detect=bool(lens_file))
        recording = lens_option.read(playback, bool(lens_file), progress, MAX_DURATION)
    summary = Summary(f"Calibration from {bag_path.resolve().name}", warnings=list(bag.notes))
    task, fit, lens = Task(recording.known_markers()), None, None
    try:
        require_motion(recording)
        with fitting(progress) as tick:
            if lens_file:
                recording, task = with_first_lens(recording, task, lens_kind, tick)
            if recording.cameras or lens_file:
                fit = fit_to_known(recording, task, tick)
        rig = RigCalibration(recording, fit, parameters.get("gyro_matrix", ()), summary)
        if fit:
            lens = judged_lens(fit, summary) if lens_file else None
            ruler = "the external positions" if fit.positions else "the map and the IMU"
            summary.warnings += [*refutations.sizes(fit, ruler), *refutations.focal_lengths(fit)]
        if not (rig.values or lens):
            raise InputError("; ".join(summary.warnings))
    except InputError as error:
        raise InputError(f"cannot calibrate: {error}") from None
    if lens and lens_file:
        write_text(lens_file, format_calibration(lens, f"{summary.title}: {summary.facts['lens']}"))
    summary.good = rig.is_complete
    cure = "see the warnings" if recording.is_on_a_floor else "record livelier motion"
    summary.verdict = rig.verdict + f"; {cure}" * (not summary.good)
    return summary, rig.values
