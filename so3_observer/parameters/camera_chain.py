"""What a Kalibr camera chain says of the rig, beyond the lens."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..files import read_yaml
from ..geometry import poses, so3
from .definition import as_number


class ChainEntry(NamedTuple):
    mounting: poses.Pose | None = None  # T_imu_camera
    time_offset: float = 0.0  # s to add to the camera's stamps


def read_chain_entry(path: str, camera: str) -> ChainEntry:
    """Any other file gives nothing; the marker stage, which reads the lens, judges the file."""
    try:
        entry = read_yaml(path)[camera]
        rows, shift = entry.get("T_cam_imu"), entry.get("timeshift_cam_imu", 0.0)
    except (InputError, KeyError, TypeError, AttributeError):
        return ChainEntry()
    offset = as_number(f"timeshift_cam_imu in {path}", shift)
    if rows is None:
        return ChainEntry(None, offset)
    try:
        matrix = np.array(rows, dtype=float).reshape(4, 4)
    except (TypeError, ValueError):
        matrix = np.zeros((4, 4))
    if (pose := poses.from_matrix(matrix.tolist())) is None:
        raise InputError(f"{path}: T_cam_imu is not four rows with a rotation and a translation")
    position, quat = poses.invert(pose)
    return ChainEntry((position, so3.normalize(quat)), offset)
