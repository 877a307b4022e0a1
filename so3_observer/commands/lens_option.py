"""--intrinsics and --lens, which `survey` and `calibrate` share, and their reading of the bag."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any

from ..bags.playback import Playback
from ..calibration.intrinsics import MODELS, any_lens
from ..calibration.recorder import record
from ..calibration.recording import Recording
from ..errors import InputError
from ..vision.calibration import read_calibration
from .arguments import path, require_replaceable


def add_lens_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--intrinsics",
        type=path,
        metavar="FILE",
        help="also find the lens from the pictures, and write this camera calibration file",
    )
    add("--lens", choices=tuple(MODELS), help="its model (by its field of view)")


def require_lens_file(arguments: Namespace, parameters: Mapping[str, Any], *others: Any) -> None:
    """Refuse a file that is one of the `others`, which are the inputs and the other outputs."""
    out = arguments.intrinsics
    if arguments.lens and not out:
        raise InputError("--lens goes with --intrinsics FILE")
    if out and out.resolve() in {Path(item).resolve() for item in others if item}:
        raise InputError(f"--intrinsics needs a name of its own, and {out} is taken")
    require_replaceable(
        out, read_calibration, "camera calibration", parameters.get("calibration_file")
    )


def read(playback: Playback, finds_lens: bool, progress: bool, longest: float = inf) -> Recording:
    for camera in playback.cameras if finds_lens else ():
        if camera.detections_topic or camera.rectified or "image_rect" in camera.image_topic:
            raise InputError(
                "--intrinsics needs the raw pictures, not rectified ones or detections"
            )
    return record(playback, progress, longest, any_lens if finds_lens else None)


def with_lens_file(parameters: Mapping[str, Any], out: Path | None) -> dict[str, Any]:
    """Return the parameters for the nodes, with that file in the place of any other lens."""
    if out is None:
        return dict(parameters)
    outdated = ("camera_focal_scale", "calibration_camera")
    kept = {name: value for name, value in parameters.items() if not name.endswith(outdated)}
    return kept | {"calibration_file": str(out.resolve())}
