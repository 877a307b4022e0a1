"""The gate on smoothed gravity, and when it gives way."""

from enum import Enum
from math import inf, radians

from ....geometry import so3
from ....geometry.so3 import Floats
from ...lock import Lock
from ...tuning import GATE_SIGMAS, LARGE_ANGLE, LONG_MEMORY, SHORT_MEMORY, SMALL_ANGLE, STEP

MIN_PUSH = radians(8.0)  # a smaller sideways acceleration lengthens gravity by too little to tell
MAX_PUSH_TIME = 60.0  # s for which a steady acceleration keeps gravity out


class Verdict(Enum):
    """Each value is the outcome that diagnostics give."""

    ADMIT = "used"
    SKIP = "left out while it is a little off"
    OUTLIER = "left out: it disagrees with the estimate"
    OVERRULE = "it has overruled the estimate"
    ACCELERATION = "left out during a steady sideways acceleration"


class GravityGate:
    """It is asked once a step, and counts the steps in which gravity has said the same."""

    def __init__(self, lock: Lock) -> None:
        self._lock = lock
        self._forget()

    def _forget(self) -> None:
        self.error = 0.0  # rad, of the last pair
        self._contradicting = self._pushing = self._surprising = 0.0  # s of evidence
        self._since_push = inf
        self._push: Floats = so3.ZERO  # its direction when it began
        self._rest = 1.0  # what the accelerometer reads at rest, in g

    def judge(
        self, reference: Floats, measured: Floats, early: Floats | None, tilt_sigma: float
    ) -> Verdict:
        """All are in g and in the world frame. `early` is less smoothed; None if compensated."""
        if not self._lock.level:
            self._forget()
        self.error = error = so3.angle_between(reference, measured)
        self._since_push += STEP
        if early and self._lock.level and self._is_pushed(early):
            sideways = (early[0], early[1], 0.0)
            # A push that turns is a curve, and averages out.
            if not self._pushing or so3.angle_between(sideways, self._push) > 3.0 * LARGE_ANGLE:
                self._pushing, self._push = 0.0, sideways
            self._pushing += STEP
        else:
            self._pushing = 0.0
        if SHORT_MEMORY < self._pushing < MAX_PUSH_TIME:
            self._since_push = self._contradicting = 0.0
            return Verdict.ACCELERATION
        if error < SMALL_ANGLE:
            self._lock.level = True
            if early:
                self._rest += (-measured[2] - self._rest) * STEP / LONG_MEMORY
        if not self._lock.level:
            return Verdict.OVERRULE if error > 3.0 * LARGE_ANGLE else Verdict.ADMIT
        swinging_back = self._since_push < LONG_MEMORY and error > SMALL_ANGLE
        far = error > LARGE_ANGLE and not swinging_back
        self._contradicting = self._contradicting + STEP if far else 0.0
        if self._contradicting > SHORT_MEMORY:
            return Verdict.OVERRULE
        # Compensated gravity is exact, so a small surprise is a glitch that the smoothing holds.
        surprising = not early and error > max(0.5 * SMALL_ANGLE, GATE_SIGMAS * tilt_sigma)
        self._surprising = self._surprising + STEP if surprising else 0.0
        glitch = 0.0 < self._surprising < SHORT_MEMORY and not far
        if glitch or swinging_back or 0.0 < self._pushing < MAX_PUSH_TIME:
            return Verdict.SKIP
        return Verdict.OUTLIER if far else Verdict.ADMIT

    def _is_pushed(self, measured: Floats) -> bool:
        """A sideways push lengthens the vector and leaves its vertical part; a tilt does not."""
        vertical_change, length_change = -measured[2] - self._rest, so3.norm(measured) - self._rest
        tilted = so3.angle_between(so3.DOWN, measured) > MIN_PUSH
        return tilted and abs(vertical_change) < length_change
