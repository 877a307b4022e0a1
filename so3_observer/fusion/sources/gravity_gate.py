"""The gate on smoothed gravity, and when it gives way."""

from math import exp, inf, radians

from ...geometry import so3
from ...geometry.so3 import Floats
from .gravity_smoothing import STEP, Smoothed

NEAR = radians(3.0)  # what ordinary motion leaves in plain gravity
VERY_NEAR = radians(1.0)  # what noise leaves in compensated gravity
FAR = radians(10.0)  # no smoothed motion of a rig that stays in a room gives as much
OUTLIER_SIGMAS = 5.0  # of the tilt, for compensated gravity
REST_TIME_CONSTANT = 9.5  # s over which the accelerometer's reading of 1 g is learnt
PUSH = radians(8.0)  # a smaller sideways acceleration lengthens gravity by too little to tell
STEADY = radians(30.0)  # a push that turns further is a curve, and averages out
PATIENCE = 2.0  # s for which gravity must contradict the estimate before it wins
MAX_HOLD = 60.0  # s for which a steady acceleration keeps gravity out

# The verdicts. SKIP is too slight to report; the last two are the names of the filter's events.
ADMIT, SKIP, OVERRULE = "admit", "skip", "overrule"
OUTLIER, ACCELERATION = "gravity_outlier", "acceleration"


class GravityGate:
    def __init__(self) -> None:
        self.level = False  # whether a direction has confirmed the tilt
        self._since = self._far_since = self._pushed_time = inf
        self.error = 0.0  # rad, of the last pair
        self._push: Floats = so3.ZERO  # its direction when it began
        self._rest = 1.0  # what the accelerometer reads at rest, in g

    def judge(self, time: float, pair: Smoothed, quat_world_gyro: Floats, tilt_sigma: float) -> str:
        measured = so3.rotate(quat_world_gyro, pair.measured)
        self.error = error = so3.angle_between(pair.reference, measured)
        self._far_since = min(self._far_since, time) if error >= FAR else inf
        pushed = not pair.compensated and self._pushed(so3.rotate(quat_world_gyro, pair.early))
        if error < (VERY_NEAR if pair.compensated or pushed else NEAR):
            self._since = self._pushed_time = inf
            self.level = True
            if not pair.compensated:
                self._confirm(measured)
            return ADMIT
        if not self.level:
            return OVERRULE if error > 3.0 * FAR else ADMIT
        self._since = min(self._since, time)
        held = time - self._since
        if pair.compensated:
            if held < PATIENCE and error > OUTLIER_SIGMAS * tilt_sigma:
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

    def judge_inertial(self, time: float, pair: Smoothed, quat_world_gyro: Floats) -> str:
        """The velocity takes up whatever comes and goes, so only a steady push is kept out."""
        measured, early = (
            so3.rotate(quat_world_gyro, item) for item in (pair.measured, pair.early)
        )
        self.error = error = so3.angle_between(so3.DOWN, measured)
        sideways = (early[0], early[1], 0.0)
        if not (self.level and self._pushed(early)):
            self._since = inf
        elif self._since == inf or so3.angle_between(sideways, self._push) > STEADY:
            self._since, self._push = time, sideways
        if PATIENCE < time - self._since < MAX_HOLD:
            self._pushed_time, self._far_since = time, inf
            return ACCELERATION
        if error < NEAR:
            self._confirm(measured)
        swinging_back = 0.0 < time - self._pushed_time < 1.5 * PATIENCE
        self._far_since = min(self._far_since, time) if error >= FAR and not swinging_back else inf
        if time - self._far_since > PATIENCE if self.level else error > 3.0 * FAR:
            return OVERRULE
        return SKIP if 0.0 <= time - self._since < MAX_HOLD else ADMIT

    def _confirm(self, measured: Floats) -> None:
        self.level = True
        self._rest += (1.0 - exp(-STEP / REST_TIME_CONSTANT)) * (-measured[2] - self._rest)

    def _pushed(self, measured: Floats) -> bool:
        """A sideways push lengthens the vector and leaves its vertical part; a tilt does not."""
        vertical_change, length_change = -measured[2] - self._rest, so3.norm(measured) - self._rest
        return so3.angle_between(so3.DOWN, measured) > PUSH and abs(vertical_change) < length_change
