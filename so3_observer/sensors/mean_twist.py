"""The base's mean twist from one odometry message to the next."""

from math import dist, exp, inf, isfinite

from ..fusion.tuning import CONFIRMATIONS, PATIENCE, SHORT_MEMORY
from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health
from ..messages.odometry import OdometrySample
from ..messages.records import SECOND

MAX_STEP = SECOND * 6 // 10  # the path between slower samples is unknown
MAX_SPEED = 50.0  # m/s
MAX_DISTANCE = 1e8  # m from the origin; earth-fixed coordinates are smaller
MIN_ZIGZAG = 0.02  # m to and fro from one message to the next; encoders make less
MAX_ACCELERATION = 20.0  # m/s^2; no wheel has the grip for more
MIN_JUMP = 0.1  # m or rad in one step, beyond what the last velocity explains


class MeanTwist:
    """The pose's increments go first, once it has changed: a twist is often smoothed, and late."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._pose_is_filled = False
        self._twist: Floats = (0.0,) * 6  # over the last step
        self._shift: Floats = so3.ZERO  # likewise, in the odometry's frame
        self._across: Floats = so3.ZERO  # the last of those that reversed the one before
        self._zigzags = 0.0  # of late
        self._long_steps = 0  # in a row

    def between(self, last: OdometrySample, sample: OdometrySample) -> Floats | None:
        step_ns = sample.stamp_ns - last.stamp_ns
        is_idle = last.pose == sample.pose and not any(sample.twist or ())
        self._long_steps = self._long_steps + 1 if step_ns > MAX_STEP and not is_idle else 0
        if self._long_steps > CONFIRMATIONS:
            self._health.warn(
                "odometry_clock",
                f"the odometry's stamps advance in steps of {step_ns / SECOND:.1f} s, so it is "
                "left out. Publish it at 2 Hz or faster, with stamps that are not rounded",
            )
        is_shared = self._has_two_tracks(last, sample)
        if not 0 < step_ns <= MAX_STEP:
            return None
        self._pose_is_filled |= bool(last.pose and sample.pose and last.pose[0] != sample.pose[0])
        stated = None
        if last.twist and sample.twist:
            stated = [0.5 * (before + after) for before, after in zip(last.twist, sample.twist)]
        if not (last.pose and sample.pose and (self._pose_is_filled or not stated)):
            return stated
        if is_shared:
            return stated if stated and any(stated) else None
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
        return twist if sum(map(abs, twist[:3])) < 3.0 * MAX_SPEED else None

    def _has_two_tracks(self, last: OdometrySample, sample: OdometrySample) -> bool:
        """Two publishers on one topic make the pose jump to and fro. A reset is one jump."""
        if not (last.pose and sample.pose):
            return False
        before, self._shift = self._shift, so3.subtract(sample.pose[0], last.pose[0])
        seconds = abs(sample.stamp_ns - last.stamp_ns) / SECOND
        self._zigzags *= exp(-seconds / SHORT_MEMORY)
        travel = 2.0 * seconds * so3.norm((sample.twist or so3.ZERO)[:3])
        size = min(so3.norm(before), so3.norm(self._shift))
        if size > MIN_ZIGZAG + 2.0 * travel and so3.dot(before, self._shift) < 0.0:
            # Two tracks keep their distance for a while, and noise does not.
            earlier, self._across = self._across, self._shift
            miss = min(dist(earlier, self._shift), so3.norm(so3.add(earlier, self._shift)))
            self._zigzags = max(self._zigzags + (1.0 if miss < 0.25 * size + travel else -1.0), 0.0)
            if self._zigzags > PATIENCE:
                self._health.warn(
                    "odometry_publishers",
                    f"the odometry's topic has two publishers: its pose jumps to and fro between "
                    f"tracks {size:.2f} m apart, so its pose is not used. Remap one of them; "
                    "`ros2 topic info -v` lists both",
                )
        return self._zigzags > CONFIRMATIONS


def without_invalid_parts(sample: OdometrySample) -> OdometrySample:
    stamp_ns, frame, twist, pose = sample
    if twist and not sum(map(abs, twist)) < 6.0 * MAX_SPEED:
        twist = None
    if pose:
        if MAX_DISTANCE < max(map(abs, pose[0])) < inf:  # Its twist is dropped too.
            return OdometrySample(stamp_ns, frame, None)
        usable = isfinite(sum(pose[0])) and so3.is_unit(pose[1])
        pose = (tuple(pose[0]), so3.normalize(pose[1])) if usable else None
    return OdometrySample(stamp_ns, frame, twist, pose)
