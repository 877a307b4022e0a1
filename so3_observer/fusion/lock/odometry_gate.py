"""The gate on odometry: wheels that spin, or a robot that is carried, must not move the pose."""

from collections import deque
from math import dist

from ...geometry import so3
from ...geometry.so3 import Floats
from ..tuning import CONFIRMATIONS, MAX_SLIP_TIME, PATIENCE, SLIP_ONSET, STEP


class OdometryGate:
    """Wheels go wrong abruptly. A disagreement that creeps up is a wrong tilt, and is let in.

    Without the wheels the velocity grows uncertain, and would soon let any error pass again. So
    wheels that have been shut out come back only once they follow the IMU's changes of speed, and
    their disagreement has ended.
    """

    def __init__(self) -> None:
        self.open = True
        self.creeping = False  # whether the wheels are let in though they keep disagreeing
        self._recent: deque[Floats] = deque([so3.ZERO], maxlen=round(SLIP_ONSET / STEP))
        self._misses = self._surprises = 0  # steps in a row: left out, and beyond the gate
        self._steps = self._steady = 0  # since it shut, and in a row with a steady residual
        self._worst = 0.0  # m/s
        self._residual: Floats = so3.ZERO  # when that row began

    def admits(self, residual: Floats, ratio: float, limit: float, witnessed: bool) -> bool:
        """Take the estimated velocity less the wheels', its test ratio, and their usual limit.

        While markers have `witnessed` the velocity, it is the wheels that are wrong in any case.
        """
        size, recent = so3.norm(residual), self._recent
        if self.open:
            abrupt = ratio > 2.0 and min(size, dist(residual, recent[0])) > limit
            gross = abrupt or (witnessed and ratio > 1.0 and self._surprises > CONFIRMATIONS)
            self._misses = self._misses + 1 if gross else 0
            self._surprises = self._surprises + 1 if ratio > 1.0 else 0
            self.creeping = not gross and self._surprises > CONFIRMATIONS
            if self._misses > CONFIRMATIONS:
                self.open, self._steps, self._steady, self._worst = False, 0, 0, size
            elif not gross:
                recent.append(residual)
            return not gross
        self._steps, self._worst = self._steps + 1, max(self._worst, size)
        if dist(residual, self._residual) < limit:
            self._steady += 1
        else:
            self._steady, self._residual = 0, residual
        ended = size < max(0.5 * self._worst, limit) or self._steps * STEP > MAX_SLIP_TIME
        self.open = self._steady >= PATIENCE and ratio < 1.0 and ended
        self._misses = self._surprises = 0
        recent.append(residual)
        return self.open
