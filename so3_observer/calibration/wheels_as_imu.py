"""Lets a base's odometry stand in for the IMU, in a recording that has none.

The wheels' rate of turn is the gyro, and the floor gives gravity. The fit stays the same, with the
base as the IMU's frame and with noises that suit wheels.
"""

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..parameters.filter_settings import FilterSettings
from .motion_terms import ImuIncrements
from .path import Path

TURN_SCALE_SIGMA = 0.1  # share; the track of a base that skids is ill defined
TILT_FACTOR = 5.0  # on the noise of roll and pitch, which wheels do not measure at all


class WheelIncrements(ImuIncrements):
    """Its noise is not lowered by the fit, which sees too little of it: slip comes in the turns."""

    def __init__(self, path: Path, settings: FilterSettings) -> None:
        super().__init__(path, settings)
        self.least = 1.0

    def scales(self) -> Array:
        return super().scales() / np.repeat([TILT_FACTOR, 1.0], [2, 7])


def imu_rows(odometry: Array) -> Array:
    """Return what an IMU on the base would read on a level floor, from an Odometry's rows."""
    times, velocities, rates = odometry[:, :2].mean(axis=1), odometry[:, 2:5], odometry[:, 5:]
    forces = np.gradient(velocities, times, axis=0) + np.cross(rates, velocities)
    return np.column_stack([times, rates, forces + np.array((0.0, 0.0, so3.GRAVITY))])
