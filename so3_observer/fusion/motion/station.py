"""The pose for the Jacobians of what only motion shows: the estimate, less its jitter.

At rest, a camera's mounting and the accelerometer's bias cannot be told from the attitude, nor the
map's scale from the position. But the estimate jitters, and a linearised filter would take that for
motion: its sigmas would shrink, and the estimate creep by about a degree an hour.
"""

from math import radians

import numpy as np

from ...geometry import so3
from ...geometry.so3 import Floats

SHIFT_JITTER = 0.1  # m within which the estimate of a rig at rest wanders
TURN_JITTER = radians(0.25)  # likewise


class Station:
    """Trails the estimate with a dead band, so it stands still when the rig does.

    Attributes, of the last pose that was followed:
        shift: from the station to that position, in m.
        turn: the matrix that takes that attitude to the station's. Both are in the world frame.
    """

    def __init__(self) -> None:
        self._position: Floats = so3.ZERO
        self._quat: Floats = so3.IDENTITY
        self.shift, self.turn = np.zeros(3), np.eye(3)

    def follow(self, position: Floats, quat_xyzw: Floats, is_travelling: bool) -> None:
        shift = so3.subtract(position, self._position)
        if (length := so3.norm(shift)) > SHIFT_JITTER:
            shift = so3.scaled(shift, SHIFT_JITTER / length)
            self._position = so3.subtract(position, shift)
        angle = so3.distance(self._quat, quat_xyzw)
        if is_travelling or angle > 2.0 * TURN_JITTER:
            self._quat = quat_xyzw  # The turn is real, and a lag in it would bias the mounting.
        elif angle > TURN_JITTER:
            self._quat = so3.slerp(quat_xyzw, self._quat, TURN_JITTER / angle)
        self.shift = np.array(shift)
        self.turn = np.array(so3.matrix(so3.multiply(self._quat, so3.inverse(quat_xyzw))))
