"""The base's mean twist from one odometry message to the next."""

from math import isfinite

from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health
from ..messages.odometry import OdometrySample
from ..messages.records import SECOND

MAX_STEP = SECOND * 6 // 10  # the path between slower samples is unknown
MAX_SPEED = 50.0  # m/s
MAX_ACCELERATION = 20.0  # m/s^2; no wheel has the grip for more
MIN_JUMP = 0.1  # m or rad in one step, beyond what the last velocity explains


class MeanTwist:
    """The pose's increments go first, once it has changed: a twist is often smoothed, and late."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._pose_is_filled = False
        self._twist: Floats = (0.0,) * 6  # over the last step

    def between(self, last: OdometrySample, sample: OdometrySample) -> Floats | None:
        if not 0 < sample.stamp_ns - last.stamp_ns <= MAX_STEP:
            return None
        self._pose_is_filled |= bool(last.pose and sample.pose and last.pose[0] != sample.pose[0])
        stated = None
        if last.twist and sample.twist:
            stated = [0.5 * (before + after) for before, after in zip(last.twist, sample.twist)]
        if not (last.pose and sample.pose and (self._pose_is_filled or not stated)):
            return stated
        dt = (sample.stamp_ns - last.stamp_ns) / SECOND
        (start, first), (end, second) = last.pose, sample.pose
        shift = so3.rotate(so3.inverse(so3.slerp(first, second, 0.5)), so3.subtract(end, start))
        turn = so3.log(so3.multiply(so3.inverse(first), second))
        twist = [value / dt for value in shift + turn]
        expected, self._twist = stated if stated and any(stated) else self._twist, twist
        jump = dt * max(abs(now - then) for now, then in zip(twist, expected))
        # After a jump, the next step differs as much from that one; but it is the slower.
        if jump > MIN_JUMP + MAX_ACCELERATION * dt * dt and max(map(abs, twist)) > max(
            map(abs, expected)
        ):
            self._health.warn(
                "odometry_jump",
                f"the odometry's pose jumped by {so3.norm(shift):.2f} m and {so3.norm(turn):.2f} "
                "rad, as at a reset; that step is left out",
            )
            return None
        return twist


def without_invalid_parts(sample: OdometrySample) -> OdometrySample:
    stamp_ns, frame, twist, pose = sample
    if twist and not sum(map(abs, twist)) < 6.0 * MAX_SPEED:
        twist = None
    if pose:
        usable = isfinite(sum(pose[0])) and so3.is_unit(pose[1])
        pose = (tuple(pose[0]), so3.normalize(pose[1])) if usable else None
    return OdometrySample(stamp_ns, frame, twist, pose)
