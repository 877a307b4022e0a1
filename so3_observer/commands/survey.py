"""Surveys the markers of a recording, and writes their map and, if asked, the rig's file."""

import io
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Mapping
from typing import Any

from ..bags.playback import Playback
from ..bags.reader import Bag
from ..calibration.intrinsics import judged_lens, with_first_lens
from ..calibration.kept_markers import displacement
from ..calibration.rig import RigCalibration, require_motion
from ..calibration.surveyor import Surveyor
from ..calibration.tapes import Tape
from ..calibration.unknowns import Task
from ..errors import InputError
from ..files import staging, write_text
from ..health import listed
from ..parameters.definition import as_number
from ..parameters.parameter_files import format_parameters, read_parameters
from ..parameters.stage_settings import SPECS
from ..reports.plots import map_figure
from ..storage.marker_map import SIZES, Marker, format_marker_map, read_marker_map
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
    add = parser.add_argument
    add(
        "--size",
        nargs="+",
        action="extend",
        required=True,
        metavar="METRES",
        help="the side of the black square; and for some ids, such as 7=0.2 or 10-19=0.05",
    )
    add("--out", type=path, metavar="FILE", required=True, help="the marker map to write")
    add("--origin", type=int, metavar="ID", help="the marker at the origin (the lowest id)")
    add("--extend", type=path, metavar="MAP", help="keep this map's markers, and add to them")
    add(
        "--redo",
        type=int,
        nargs="+",
        action="extend",
        default=[],
        metavar="ID",
        help="measure these markers of the extended map afresh",
    )
    add(
        "--distance",
        nargs=3,
        action="append",
        default=[],
        metavar=("A", "B", "METRES"),
        help="a taped distance between the centres of two markers; may be repeated",
    )
    add(
        "--calibrate",
        type=path,
        metavar="FILE",
        help="also calibrate, and write this parameter file",
    )
    lens_option.add_lens_arguments(parser)


def run(arguments: Namespace) -> None:
    parameters, out, rig_file = parameters_of(arguments), arguments.out, arguments.calibrate
    inputs = (arguments.params, arguments.extend)
    require_replaceable(out, read_marker_map, "marker map", *inputs)
    require_replaceable(rig_file, read_parameters, "parameter file", *inputs)
    picture = out.with_suffix(".png")
    if len({file.resolve() for file in (out, picture, rig_file or out.parent)}) < 3:
        raise InputError(f"--out, --calibrate and the drawing {picture} need three different names")
    lens_option.require_lens_file(arguments, parameters, out, picture, rig_file, *inputs)
    known = read_marker_map(arguments.extend) if arguments.extend else {}
    kept = _kept(known, arguments.redo, bool(arguments.extend))
    size_of, lens_file = sizes(arguments.size, known), arguments.intrinsics
    posed = {id_: item._replace(size=size_of(id_)) for id_, item in kept.items() if item.quat_xyzw}
    if known and not posed:
        raise InputError("--extend needs a map with orientations, as a survey writes it")
    tapes = [_tape(*words) for words in arguments.distance]
    task = Task(posed, size_of, use_positions=arguments.origin is None and not known)
    with Bag(arguments.bag) as bag:
        playback = Playback(bag, parameters | {"marker_map": ""}, bool(lens_file), bool(rig_file))
        recording = lens_option.read(playback, bool(lens_file), shows_progress())
    summary = Summary(f"Survey of {arguments.bag.resolve().name}", warnings=list(bag.notes))
    summary.warnings += [
        f"{topic} has {use}" for topic, use in playback.unused().items() if "odometry" in use
    ]
    with fitting(shows_progress()) as tick:
        if lens_file:
            recording, task = with_first_lens(recording, task, arguments.lens, tick)
        surveyor = Surveyor(recording, task, summary, tick, tapes)
    lens = judged_lens(surveyor.fit, summary) if lens_file else None
    rig = _calibration(surveyor, parameters, summary) if rig_file else None
    parameters = lens_option.with_lens_file(parameters, lens_file) | (rig.values if rig else {})
    found, route = surveyor.place(arguments.origin)
    markers = dict(sorted((known | found | kept).items()))
    surveyor.judge(found, kept)
    _report_redone({id_: known[id_] for id_ in arguments.redo}, found, summary)
    drawing = io.BytesIO()
    map_figure(markers, route).savefig(drawing, format="png", dpi=130)
    with staging(out.parent, inputs) as scratch:
        comment = f"{summary.title}, in metres. Its frame: {summary.facts['frame']}."
        (scratch / out.name).write_text(format_marker_map(markers, comment), encoding="utf-8")
        (scratch / picture.name).write_bytes(drawing.getvalue())
    if lens:
        write_text(lens_file, format_calibration(lens, f"{summary.title}: {summary.facts['lens']}"))
    written = f"{out}{f', {lens_file}' * bool(lens)} and {picture.name}"
    summary.verdict = f"wrote {written}: {summary.verdict}"
    if rig and rig_file:
        values = parameters | {"marker_map": str(out.resolve())}
        for name in ("imu_topic", "acceleration_topic"):  # As the bag has them, for the launch.
            if (topic := playback.parameters.get(name, "")).lstrip("/") != SPECS[name].default:
                values[name] = topic
        write_text(rig_file, format_parameters(values, f"The rig of the {summary.title.lower()}."))
        summary.good &= not rig.missing
        summary.verdict += f"; and {rig_file}, {rig.verdict}"
        summary.next_step = f"`ros2 launch so3_observer observer.launch.py params_file:={rig_file}`"
    elif recording.has_wheels_as_imu and surveyor.is_level:
        summary.next_step = "record with the IMU, which the observer needs, and run `check`"
    elif surveyor.is_level:
        given = ["-p", f"marker_map:={out}", *["-p", f"calibration_file:={lens_file}"] * bool(lens)]
        summary.next_step = command_line("check", arguments.bag, *given, like=arguments)
    else:
        summary.next_step = "record with the IMU, and add `--calibrate rig.yaml` for a level map"
    if set(arguments.redo) - set(found):
        summary.next_step = "record again, with each marker of --redo in view"
    summary.next_step = surveyor.step or summary.next_step
    print(summary)


def _kept(known: Mapping[int, Marker], redo: list[int], extends: bool) -> dict[int, Marker]:
    if redo and not extends:
        raise InputError("--redo goes with --extend MAP")
    if strangers := sorted(set(redo) - set(known)):
        raise InputError(f"--redo {listed(strangers)}: the map has only {listed(sorted(known))}")
    if redo and set(redo) == set(known):
        raise InputError("--redo leaves no marker to give the frame; survey without --extend")
    return {id_: marker for id_, marker in known.items() if id_ not in redo}


def _report_redone(
    before: Mapping[int, Marker], found: Mapping[int, Marker], summary: Summary
) -> None:
    for id_, marker in before.items():
        if id_ in found:
            summary.facts[f"marker {id_}"] += f"; {displacement(marker, found[id_])} from before"
        else:
            summary.warnings.append(f"marker {id_} was not placed; it is kept as the map has it")
    if summary.good and (unplaced := sorted(before.keys() - found.keys())):
        summary.good = False
        summary.verdict += f", but {listed(unplaced)} could not be measured afresh"


def _tape(first: str, second: str, metres: str) -> Tape:
    length = as_number("--distance", metres)
    if not (first.isdecimal() and second.isdecimal() and int(first) != int(second) and length > 0):
        raise InputError(
            "--distance takes the ids of two markers and then metres, such as 1 4 6.52, not "
            f"{f'{first} {second} {metres}'!r:.60}"
        )
    return Tape(int(first), int(second), length)


def _calibration(
    surveyor: Surveyor, parameters: Mapping[str, Any], summary: Summary
) -> RigCalibration:
    recording = surveyor.fit.recording
    try:
        require_motion(recording)
        return RigCalibration(recording, surveyor.fit, parameters.get("gyro_matrix", ()), summary)
    except InputError as error:
        raise InputError(f"cannot calibrate: {error}") from None


def sizes(words: list[str], known: Mapping[int, Marker]) -> Callable[[int], float]:
    """Return each id's size: as a known map has it, as it is given by id, or the common one."""
    common, ranges = None, []
    for word in words:
        ids, _, text = word.rpartition("=")
        first, _, last = ids.partition("-")
        size = as_number("--size", text)
        if not SIZES[0] <= size <= SIZES[1] or (
            ids and not (first.isdecimal() and (last or first).isdecimal())
        ):
            raise InputError(
                f"--size takes metres up to 10, such as 0.15 or 7=0.2 or 10-19=0.05, not {word!r}"
            )
        if ids:
            ranges.append((int(first), int(last or first), size))
        else:
            common = size

    def size_of(id_: int) -> float:
        given = [size for first, last, size in ranges if first <= id_ <= last]
        size = (id_ in known and known[id_].size) or (given[-1] if given else common)
        if not size:
            raise InputError(f"--size has no size for marker {id_}")
        return size

    return size_of
