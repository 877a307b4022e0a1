"""The gate on smoothed gravity, and when it gives way."""

from math import inf, radians

from ..geometry import so3
from ..geometry.so3 import Floats
from .gravity_smoothing import Smoothed

NEAR = radians(3.0)
VERY_NEAR = radians(1.0)
FAR = radians(10.0)
PUSH = radians(8.0)  # a smaller sideways acceleration lengthens gravity by too little to tell
PATIENCE = 2.0  # s for which gravity must contradict the estimate before it wins
MAX_HOLD = 60.0  # s for which a steady acceleration keeps gravity out

# The verdicts. SKIP is too slight to report; the last two are the names of the filter's events.
ADMIT, SKIP, OVERRULE = "admit", "skip", "overrule"
OUTLIER, ACCELERATION = "gravity_outlier", "acceleration"


class GravityGate:
    def __init__(self) -> None:
        self.level = False  # whether a direction has confirmed the tilt
        self._since = self._far_since = self._pushed_time = inf
        self._rest = 1.0  # what the accelerometer reads at rest, in g

    def judge(self, time: float, pair: Smoothed, quat_world_gyro: Floats, tilt_sigma: float) -> str:
        measured = so3.rotate(quat_world_gyro, pair.measured)
        error = so3.angle_between(pair.reference, measured)
        self._far_since = min(self._far_since, time) if error >= FAR else inf
        pushed = not pair.compensated and self._pushed(so3.rotate(quat_world_gyro, pair.early))
        if error < (VERY_NEAR if pair.compensated or pushed else NEAR):
            self._since = self._pushed_time = inf
            self.level = True
            if not pair.compensated:
                self._rest += 0.01 * (-measured[2] - self._rest)
            return ADMIT
        if not self.level:
            return OVERRULE if error > 3.0 * FAR else ADMIT
        self._since = min(self._since, time)
        held = time - self._since
        if pair.compensated:
            if held < PATIENCE and error > 5.0 * tilt_sigma:
                return OUTLIER if error > FAR else SKIP
        elif held < MAX_HOLD:
            if pushed:
                self._pushed_time = time
                return ACCELERATION if held > PATIENCE else SKIP
            # After a long push, the smoothed vector takes a while to swing back.
            if held > PATIENCE and 0.0 < time - self._pushed_time < 1.5 * PATIENCE:
                return SKIP
        if error < FAR:
            return ADMIT
        return OVERRULE if time - self._far_since > PATIENCE else OUTLIER

    def _pushed(self, measured: Floats) -> bool:
        """A sideways push lengthens the vector and leaves its vertical part; a tilt does not."""
        vertical_change, length_change = -measured[2] - self._rest, so3.norm(measured) - self._rest
        return so3.angle_between(so3.DOWN, measured) > PUSH and abs(vertical_change) < length_change
