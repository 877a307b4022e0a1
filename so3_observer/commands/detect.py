"""Shows what the marker stage finds in one picture."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cv2

from ..errors import InputError
from ..files import staging
from ..parameters.stage_settings import SPECS, MarkerSettings, select
from ..stages.marker_stage import MarkerStage
from ..summary import Summary
from ..vision import aruco, images
from .arguments import add_parameters, parameters_of
from .arguments import path as as_path


def add_arguments(parser: ArgumentParser) -> None:
    add_parameters(parser)
    add = parser.add_argument
    add("image", type=as_path, metavar="IMAGE", help="a JPEG or PNG")
    add("--dictionary", help=f"default: {SPECS['dictionary'].default}")
    add("--calibration", metavar="FILE", help="the camera's calibration")
    add("--out", type=as_path, metavar="FILE", help="a copy with the markers outlined")


def run(arguments: Namespace) -> None:
    flags = {"dictionary": arguments.dictionary, "calibration_file": arguments.calibration}
    parameters = parameters_of(arguments) | {name: flag for name, flag in flags.items() if flag}
    print(detect(arguments.image, parameters, arguments.out))


def detect(path: Path, parameters: Mapping[str, Any], out: Path | None) -> Summary:
    stage = MarkerStage(select(MarkerSettings, parameters))
    try:
        grey = images.decompress(path.read_bytes())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    sightings = stage.process(0, "", grey)
    if "markers_inverted" in stage.health.problems:  # It has only just found that out.
        sightings = stage.process(0, "", grey)
    summary = Summary(f"{len(stage.detections)} marker(s) in {path.name}")
    for number, (id_, corners) in enumerate(stage.detections, 1):
        text = "corners " + " ".join(f"({x:.2f}, {y:.2f})" for x, y in corners)
        if sightings and id_ in sightings.vectors:
            text = (
                "line of sight ({:+.5f}, {:+.5f}, {:+.5f}), ".format(*sightings.vectors[id_]) + text
            )
        summary.facts[f"{number}. id {id_}"] = text
    problems = stage.health.problems
    if problems.pop("no_calibration", None):
        summary.warnings.append("lines of sight need a calibration: give --calibration FILE")
    summary.warnings += [problem.text for problem in problems.values()]
    summary.good = bool(stage.detections)
    summary.verdict = "the markers read" if summary.good else "no marker reads"
    summary.next_step = (
        "record a walk among them"
        if summary.good
        else "check the dictionary, the focus and the white margin"
    )
    if out:
        if out.suffix.lower() not in (".png", ".jpg", ".jpeg"):
            raise InputError(f"{out} must end in .png or .jpg")
        with staging(out.parent, (path,)) as scratch:
            _, data = cv2.imencode(out.suffix, aruco.annotate(grey, stage.detections))
            (scratch / out.name).write_bytes(data.tobytes())
    return summary
