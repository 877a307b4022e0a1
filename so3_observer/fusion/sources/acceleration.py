"""The belief that the rig's acceleration stays as modest as it has lately been.

The inertial filter learns of a wrong tilt only by and by, as the position runs away. After a gap in
the gyro, with one marker in view, that is too slow. This takes the tilt from the accelerometer at
once, and counts for next to nothing while the gyro is whole.
"""

import numpy as np

from ...geometry import so3
from ...geometry.so3 import Floats
from ..evidence import Evidence
from ..inertial_state import InertialState
from .gravity_smoothing import STEP

SWAY_TIME = 0.1  # s: the noise density for each (m/s^2)^2 of the acceleration's mean square
MEMORY = 2.0  # s over which that mean square is taken
FIRST_SQUARE, LEAST_SQUARE = 1.0, 0.01  # (m/s^2)^2 on each axis
_ATTITUDE_BIAS_AND_GRAVITY = [0, 1, 2, 12, 13, 14, 15, 16, 17]


class ModestAcceleration:
    def __init__(self) -> None:
        self._mean_square = FIRST_SQUARE

    def evidence(self, state: InertialState, time: float, down_gyro: Floats) -> Evidence:
        """Measure the horizontal acceleration as zero, from one step's mean of the samples."""
        moment = state.at(time)
        x, y, z = force = so3.scaled(so3.rotate(moment.quat_world_gyro, down_gyro), -so3.GRAVITY)
        at_rest = so3.add(state.up_force, so3.rotate(moment.quat_xyzw, state.force_bias))
        acceleration = np.array(so3.subtract(force, at_rest)[:2])
        square = 0.5 * acceleration.dot(acceleration)
        self._mean_square += (square - self._mean_square) * STEP / MEMORY
        # The acceleration is R (f - bias) - gravity: these are the slopes of its x and y.
        first, second, _ = so3.matrix(moment.quat_xyzw)
        rows = -np.array(
            ((0.0, -z, y, *first, 1.0, 0.0, 0.0), (z, 0.0, -x, *second, 0.0, 1.0, 0.0))
        )
        weighted = rows.T * (STEP / (SWAY_TIME * max(self._mean_square, LEAST_SQUARE)))
        return Evidence(
            moment, _ATTITUDE_BIAS_AND_GRAVITY, weighted.dot(rows), weighted.dot(acceleration)
        )
