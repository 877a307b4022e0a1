"""What self-calibration has learnt of each camera, in words and as parameters."""

from collections.abc import Sequence
from math import degrees
from typing import Any, NamedTuple

import numpy as np

from ..fusion.aiding.markers.calibration import (
    FOCAL_SIGMA,
    MOUNTING_SIGMA,
    READOUT_SIGMA,
    TIME_OFFSET_SIGMA,
    CameraCalibration,
)
from ..fusion.filter.blocks import Block
from ..fusion.motion.state import State
from ..fusion.tuning import GATE_SIGMAS
from ..geometry import so3
from ..geometry.batch import Array
from ..health import Health
from ..parameters.stage_settings import ObserverSettings
from .verdict import BEYOND_CALIBRATION

ABSURD = 5.0  # of a cheap camera's sigmas
DETERMINED = 0.5  # of the prior's sigma, below which the motion has determined a value


class Learnt(NamedTuple):
    """One quantity of one camera."""

    camera: str
    name: str
    parameter: str
    value: Any  # of that parameter
    change: str  # from what was given, with its sigma
    determined: bool
    is_far: bool  # from what was given, by its sigma and by what matters
    is_absurd: bool  # so far that it stands in for another fault

    def __str__(self) -> str:
        return f"{self.name} {self.change if self.determined else 'not determined yet'}"


def learnt(
    state: State, calibration: CameraCalibration, settings: ObserverSettings, frame: str
) -> list[Learnt]:
    """`frame` is the camera's frame id, under which its parameters stand."""
    given, span = calibration.given, calibration.row_span
    change = {block: _believed(state, block) for block in calibration.blocks}

    def of(block: Block) -> Array:
        return change.get(block, np.zeros(block.size))

    quat = so3.multiply(
        so3.exp(of(calibration.rotation).tolist()), given.quat_imu_camera or so3.IDENTITY
    )
    focal = settings.of_camera(frame, "camera_focal_scale") * (1.0 + of(calibration.focal)[0])
    rows = (  # Each ends with its unit, and the difference in that unit which is worth a word.
        (calibration.rotation, "rotation", "camera_rotation_xyzw", quat, degrees(1.0), "deg", 1.0),
        (
            calibration.lever_arm,
            "lever arm",
            "camera_position",
            given.lever_arm + of(calibration.lever_arm),
            100.0,
            "cm",
            8.0,
        ),
        (
            calibration.time_offset,
            "time offset",
            "camera_time_offset",
            settings.camera_offset(frame) + of(calibration.time_offset)[0],
            1e3,
            "ms",
            8.0,
        ),
        (
            calibration.readout,
            "readout time",
            "camera_readout_time",
            given.readout_time + of(calibration.readout)[0] * span,
            1e3 * span,
            "ms",
            10.0,
        ),
        (calibration.focal, "focal length", "camera_focal_scale", focal, 100.0, "%", 2.0),
    )
    usual = {
        calibration.rotation: max(MOUNTING_SIGMA, calibration.rotation.variances[0] ** 0.5),
        calibration.time_offset: TIME_OFFSET_SIGMA,
        calibration.readout: READOUT_SIGMA,
        calibration.focal: FOCAL_SIGMA,
    }
    found = []
    for block, name, parameter, value, scale, unit, matters in rows:
        if block in change:
            sigmas = np.sqrt(np.abs(np.linalg.eigvalsh(state.marginal(block))))
            estimate = block.as_vector()
            size = scale * (so3.norm(estimate) if block.size > 1 else estimate[0])
            text = f"{size:{'.2f' if block.size > 1 else '+.1f'}} {unit} "
            text += f"(sigma {scale * sigmas.max():.2f})"
            significant = bool(change[block].any())
            first_sigma = block.variances[0] ** 0.5
            determined = significant or sigmas.min() < DETERMINED * first_sigma
            is_far = significant and abs(size) - 3.0 * scale * sigmas.min() > matters
            is_absurd = significant and abs(size / scale) > ABSURD * usual.get(block, np.inf)
            found.append(
                Learnt(given.camera, name, parameter, value, text, determined, is_far, is_absurd)
            )
    return found


def _believed(state: State, block: Block) -> Array:
    """Return a block's correction if it is beyond doubt, and else none: the given value stands."""
    change = np.array(block.as_vector())
    return change * (change.dot(np.linalg.solve(state.marginal(block), change)) > GATE_SIGMAS**2)


def name_differences(values: Sequence[Learnt], health: Health) -> None:
    """Name the values that are far from the given ones, with what to change."""
    far = [
        f"the {item.name} of {item.camera!r} differs by {item.change}: set "
        f"{item.parameter}:={rounded(item.value)}".replace(", ", ",")
        for item in values
        if item.is_far
    ]
    absurd = next((item for item in values if item.is_absurd), None)
    if health.problems.keys() & BEYOND_CALIBRATION:
        far, absurd = [], None
    if absurd:
        health.warn(
            "calibration_implausible",
            f"the {absurd.name} of {absurd.camera!r} differs by {absurd.change} from what was "
            "given, far more than a cheap camera's does. Check what was given, and then the lens, "
            "the markers' size, the detector's corners and the gyro's scale; `so3-observer "
            "calibrate` tells them apart",
        )
    else:  # The first seconds may suggest what later ones take back.
        health.problems.pop("calibration_implausible", None)
    if far and not absurd:
        health.warn(
            "calibration_differs",
            f"{'; '.join(far)}. The estimate allows for that; `so3-observer replay "
            "--write-calibration` saves the values for the next start",
        )
    else:
        health.problems.pop("calibration_differs", None)


def as_parameters(values: Sequence[Learnt]) -> dict[str, Any]:
    """Return the values that the motion has determined; of several cameras, under `cameras`."""
    several = len({item.camera for item in values}) > 1
    return {
        f"cameras.{item.camera}." * several + item.parameter: rounded(item.value)
        for item in values
        if item.determined and not any(other.is_absurd for other in values)
    }


def rounded(value: Any) -> Any:
    return np.round(value, 5).tolist()
