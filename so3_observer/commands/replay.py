"""Runs the four stages over a bag, and writes what they would have published."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from ..bags.playback import Playback
from ..bags.reader import Bag
from ..bags.trajectory import TruthFile
from ..diagnosis.calibration_report import as_parameters
from ..diagnosis.verdict import BEYOND_CALIBRATION
from ..errors import InputError
from ..files import staging, write_text
from ..geometry.batch import Array
from ..geometry.so3 import Floats
from ..health import listed
from ..mapping.map_file import map_text, read_own_map
from ..messages.records import SECOND
from ..parameters.parameter_files import format_parameters, read_parameters
from ..parameters.stage_settings import SPECS
from ..reports import truth_frame
from ..reports.assessment import why_nothing
from ..reports.estimate_files import write_estimates
from ..reports.run_summary import summarize
from ..reports.timeline import Timeline
from ..reports.trace import Trace, Truth
from ..stages.observer_stage import ObserverStage
from ..stages.pipeline import Pipeline
from ..summary import Summary
from .arguments import (
    add_bag,
    add_folder,
    add_parameters,
    command_line,
    fitting,
    parameters_of,
    path,
    require_replaceable,
    shows_progress,
)


@dataclass(frozen=True)
class ReplayOptions:
    truth_file: Path | None = None
    true_bias: Floats | None = None
    detect: bool = False  # from the images, even where lines of sight were recorded
    report: bool = True
    smooth: bool = False
    progress: bool = False
    calibration_file: Path | None = None  # to write
    inputs: tuple[Path | None, ...] = ()  # further files that must not be overwritten


def add_arguments(parser: ArgumentParser) -> None:
    add_parameters(parser)
    add_bag(parser)
    add_folder(parser)
    add = parser.add_argument
    add("--truth", type=path, metavar="FILE", help="the IMU's true pose as a TUM file")
    add("--true-bias", type=float, nargs=3, metavar=("X", "Y", "Z"), help="in rad/s, if known")
    add("--detect", action="store_true", help="use the images, not recorded lines of sight")
    add("--smooth", action="store_true", help="also write the best path given the whole bag")
    add("--no-report", action="store_true", help="write no report.html")
    add(
        "--write-calibration",
        type=path,
        metavar="FILE",
        help="save what the cameras have learnt, with the other parameters, for the next start",
    )


def run(arguments: Namespace) -> None:
    bias, out = arguments.true_bias, arguments.out
    require_replaceable(
        arguments.write_calibration, read_parameters, "parameter file", arguments.params
    )
    options = ReplayOptions(
        calibration_file=arguments.write_calibration,
        truth_file=arguments.truth,
        true_bias=bias and SPECS["initial_bias"].convert("--true-bias", bias),
        detect=arguments.detect,
        report=not arguments.no_report,
        smooth=arguments.smooth,
        progress=shows_progress(),
        inputs=(arguments.params,),
    )
    summary = replay(arguments.bag, out, parameters_of(arguments), options)
    smoothed = ", smoothed.csv, smoothed.tum" * ("smoothed path" in summary.facts)
    others = ", map.yaml" * ("map file" in summary.facts) + ", report.html" * options.report
    summary.facts["wrote"] = f"estimate.csv, estimate.tum{smoothed}{others} in {out}"
    if not smoothed and (out / "smoothed.csv").exists():
        summary.warnings.append("the smoothed path there is from an earlier run")
    if arguments.no_report and (out / "report.html").exists():
        summary.warnings.append("the report.html there is from an earlier run")
    if options.report:
        step = f"open {out / 'report.html'}"
    elif summary.good:
        step = "`ros2 launch so3_observer observer.launch.py` with these parameters"
    else:
        step = command_line("check", arguments.bag, like=arguments)
    summary.next_step = summary.next_step or step
    print(summary)


def replay(
    bag_path: Path, out: Path, parameters: Mapping[str, Any], options: ReplayOptions
) -> Summary:
    """Write estimate.csv, estimate.tum and report.html; a failed run leaves `out` as it was."""
    truth = TruthFile(options.truth_file) if options.truth_file else None
    facts: dict[str, str] = {}
    with Bag(bag_path) as bag:
        playback = Playback(bag, parameters, options.detect)
        pipeline = _recorder(playback) if options.smooth else Pipeline(playback.parameters)
        settings, updater = pipeline.observer.settings, pipeline.observer.images.updater
        if updater:
            require_replaceable(out / "map.yaml", read_own_map, "updated map", settings.marker_map)
        with (
            staging(out, (options.truth_file, *options.inputs)) as scratch,
            TemporaryFile(dir=scratch) if truth else nullcontext() as spool,
        ):
            scored_by = truth or partial(mocap_truth, pipeline.observer)
            trace = Trace(scored_by, options.true_bias, options.report, spool)
            timeline = Timeline(pipeline.observer, pipeline.problems)
            estimates = timeline.following(playback.run(pipeline, options.progress))
            for estimate in write_estimates(estimates, scratch):
                trace.add(estimate)
            trace.finish()
            if trace.last is None:
                raise InputError(why_nothing(pipeline, bag.notes))
            if truth and (pose := truth_frame.alignment(trace.points)):
                truth.move(pose)
                trace.move_truth(pose)
                facts["truth"] = truth_frame.described(pose)
            notes = [*bag.notes, *_truth_notes(trace, truth, pipeline)]
            if updater:
                updater.refresh()
            summary = summarize(
                f"Replay of {bag_path.resolve().name}", trace, timeline, pipeline, notes
            )
            summary.facts = facts | summary.facts | {"topics": listed(playback.roles)}
            if updater and (markers := pipeline.positions.markers).map:
                (scratch / "map.yaml").write_text(map_text(markers), encoding="utf-8")
                summary.facts["map file"] = f"{len(markers.map)} marker(s) in {out / 'map.yaml'}"
            elif updater:
                summary.warnings.append("no marker was placed, so no map.yaml is written")
            smoothed = (
                _smooth(pipeline, scratch, summary, truth, options) if options.smooth else None
            )
            if options.report:
                from ..reports.page import write_report

                write_report(scratch / "report.html", summary, trace, timeline, pipeline, smoothed)
    if options.calibration_file:
        is_spoilt = pipeline.problems().keys() & BEYOND_CALIBRATION
        values = {} if is_spoilt else as_parameters(pipeline.observer.images.calibrations())
        comment = (
            f"What the cameras learnt from {bag_path.resolve().name}, with the given parameters."
        )
        write_text(options.calibration_file, format_parameters({**parameters, **values}, comment))
        summary.facts["calibration file"] = (
            f"{len(values)} learnt value(s) in {options.calibration_file}"
        )
    return summary


def _recorder(playback: Playback) -> Pipeline:
    from ..calibration.recorder import Recorder  # SciPy is slow to import.

    return Recorder(playback.parameters)


def _smooth(
    recorder: Any, folder: Path, summary: Summary, truth: Truth | None, options: ReplayOptions
) -> Trace | None:
    """Write the smoothed path, or say why there is none."""
    from ..calibration import smoothing

    try:
        with fitting(options.progress) as tick:
            fit = smoothing.smooth(recorder, tick)
    except InputError as error:
        summary.warnings.append(f"there is no smoothed path: {error}")
        if summary.good:
            summary.good, summary.verdict = False, f"{summary.verdict}, but no smoothed path"
        return None
    trace = Trace(truth or (lambda stamps: np.full((len(stamps), 4), np.nan)), None, options.report)
    estimates = smoothing.estimates(fit, np.array(recorder.stamps_ns))
    for estimate in write_estimates(estimates, folder, "smoothed"):
        trace.add(estimate)
    trace.finish()
    words = smoothing.certainty(fit)
    if (angle := trace.percentile(90)) is not None:
        words += f"; against the truth, {np.degrees(angle):.2f} deg at the 90th percentile"
    if (miss := trace.median_position_error()) is not None:
        words += f" and {miss:.3f} m at the median"
    summary.facts["smoothed path"] = words
    return trace


def mocap_truth(observer: ObserverStage, stamps_ns: Array) -> Array:
    """Return the mocap's own attitudes, where it has any."""
    unknown = (np.nan,) * 4
    if not observer.positions.has_attitude(observer.truth_frame):
        return np.full((len(stamps_ns), 4), np.nan)
    return np.array([observer.mocap_attitude(stamp) or unknown for stamp in stamps_ns.tolist()])


def _truth_notes(trace: Trace, truth: Truth | None, pipeline: Pipeline) -> list[str]:
    if trace.last_error is not None or trace.last is None:
        return []
    if isinstance(truth, TruthFile):
        return [
            f"nothing was scored: the truth runs from {truth.times[0]:.1f} to {truth.times[-1]:.1f}"
            f" s and the estimate ends at {trace.last.stamp_ns / SECOND:.1f} s; the truth must "
            "overlap it, in seconds, with steps of at most 60 ms"
        ]
    if frame := pipeline.observer.settings.truth_frame:
        frames = listed(pipeline.positions.history.frames())
        return [
            f"nothing was scored: truth_frame {frame!r} has no attitude; the frames are: {frames}"
        ]
    return []
