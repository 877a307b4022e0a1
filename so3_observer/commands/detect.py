"""Shows what the marker stage finds in one picture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cv2

from ..errors import InputError
from ..files import staging
from ..parameters.stage_settings import MarkerSettings, select
from ..reports.summary import Summary
from ..stages.marker_stage import MarkerStage
from ..vision import aruco, images


def detect(path: Path, parameters: Mapping[str, Any], out: Path | None) -> Summary:
    stage = MarkerStage(select(MarkerSettings, parameters))
    try:
        grey = images.decompress(path.read_bytes())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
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
    if out:
        if out.suffix.lower() not in (".png", ".jpg", ".jpeg"):
            raise InputError(f"{out} must end in .png or .jpg")
        with staging(out.parent, (path,)) as scratch:
            _, data = cv2.imencode(out.suffix, aruco.annotate(grey, stage.detections))
            (scratch / out.name).write_bytes(data.tobytes())
    return summary
