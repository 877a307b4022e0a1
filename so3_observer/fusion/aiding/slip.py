"""When wheels are not to be believed: an abrupt slip shuts a gate, and a slow one adds up."""

from collections import deque
from math import dist, exp

import numpy as np

from ...geometry import so3
from ...geometry.batch import Array
from ...geometry.so3 import Floats
from ...models.wheels import CREEP_SPEED
from ..tuning import CONFIRMATIONS, DECISIVE, PATIENCE, SHORT_MEMORY, STEP

SLIP_ONSET = 0.2  # s within which a fault of the wheels outgrows their noise; a tilt takes longer
MAX_SLIP_TIME = 15.0  # s that steadily disagreeing wheels stay out; the IMU alone lasts no longer


class SlipSum:
    """A cumulative sum test on the velocity that the wheels have lately taken from the IMU's.

    A slip that sets in slowly passes each single test, but always on the same side.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.velocity, self._variances = np.zeros(3), np.zeros(3)  # m/s, world frame

    def add(self, correction: Array, variances: Array, dt: float) -> bool:
        """Take an update's correction and its variances; return whether the sum is large."""
        if variances.sum() > CREEP_SPEED**2:  # The velocity was unknown, as at a start.
            self.clear()
            return False
        kept = exp(-dt / SHORT_MEMORY)
        self.velocity = kept * self.velocity + correction
        self._variances = kept**2 * self._variances + np.abs(variances)
        return bool((self.velocity**2 / (self._variances + 1e-12)).sum() > DECISIVE)


class SlipGate:
    """Wheels go wrong abruptly. A disagreement that creeps up is a wrong tilt, and is let in.

    Without the wheels the velocity grows uncertain, and would soon let any error pass again. So
    wheels that have been shut out come back only once they follow the IMU's changes of speed, and
    their disagreement has ended.
    """

    def __init__(self) -> None:
        self.open = True
        self._recent: deque[Floats] = deque([so3.ZERO], maxlen=round(SLIP_ONSET / STEP))
        self._misses = self._surprises = 0  # steps in a row: left out, and beyond the gate
        self._steps = self._steady = 0  # since it shut, and in a row with a steady residual
        self._worst = 0.0  # m/s
        self._residual: Floats = so3.ZERO  # when that row began

    def shut(self, speed: float) -> None:
        self.open, self._steps, self._steady, self._worst = False, 0, 0, speed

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
            if self._misses > CONFIRMATIONS:
                self.shut(size)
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
