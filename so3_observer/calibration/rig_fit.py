"""What a fit found out about one camera and the IMU, whichever way it was made."""

from dataclasses import dataclass

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array

LEAST_GYRO_ERROR = 0.015  # of the gyro's matrix; common gyros are within this, and do no harm
GYRO_SIGMAS = 4.0


@dataclass
class RigFit:
    quat_imu_camera: so3.Quaternion
    mounting_covariance: Array
    offsets: dict[str, tuple[float, float]]  # by sensor: the offset from the IMU and its sigma, s
    gyro_matrix: Array | None  # only if the gyro is off
    residual: float  # rad, the median over the lines of sight
    noise: float  # rad, the part of that which changes from one image to the next
    facts: dict[str, str]
    lever_arm: tuple[Array, float] | None = None  # and its largest sigma, m
    up: so3.Floats | None = None  # in the map's axes


def gyro_is_off(matrix: Array, sigmas: Array) -> bool:
    return bool(
        (np.abs(matrix - np.eye(3)) > np.maximum(GYRO_SIGMAS * sigmas, LEAST_GYRO_ERROR)).any()
    )


def noise_of(errors: Array, tracks: Array) -> float:
    """Return the median size of the noise in rows of errors, which are in order of time.

    Rows with the same number in `tracks` belong to one point. What is wrong with a model changes
    slowly, and drops out of their differences.
    """
    order = np.argsort(tracks, kind="stable")
    changes = np.diff(errors[order], axis=0)[np.diff(tracks[order]) == 0]
    return float(np.median(np.linalg.norm(changes, axis=1))) / 2.0**0.5 if len(changes) else 0.0
