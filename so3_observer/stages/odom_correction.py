"""The correction from the world to the odometry's frame, as REP 105 asks."""

from collections import deque

from ..errors import TransformError
from ..fusion.tuning import MAX_HEADING_SIGMA
from ..geometry import so3
from ..geometry.poses import Pose, compose, invert
from ..messages.records import SECOND, Estimate, nanoseconds
from .observer_stage import ObserverStage

STEP = SECOND // 20  # between corrections
MEMORY = 20  # of those steps, by which the odometry may lag
MAX_GAP = SECOND // 2


class OdomCorrection:
    """Once there is a correction there always is: without a new one, the last stands."""

    def __init__(self, stage: ObserverStage) -> None:
        self._stage = stage
        self._odom = stage.settings.odom_frame.lstrip("/")
        self._recent: deque[tuple[int, Pose]] = deque(maxlen=MEMORY)
        self._stamp_ns = 0
        self._failures = 0  # steps in a row
        self._correction: Pose | None = None

    def step(self, estimate: Estimate) -> tuple[int, Pose] | None:
        """Now and then return T_world_odom, and the stamp that it should have."""
        stage, filter_ = self._stage, self._stage.filter
        stamp_ns = estimate.stamp_ns + nanoseconds(stage.settings.imu_time_offset)
        if 0 <= stamp_ns - self._stamp_ns < STEP:
            return None
        self._stamp_ns, position = stamp_ns, estimate.position
        if filter_.state.placed:  # However uncertain it is, the odometry alone is no better.
            position = filter_.state.motion_now()[0]
        if position and estimate.covariance[8] < MAX_HEADING_SIGMA**2:
            self._recent.appendleft((stamp_ns, (position, estimate.quat_xyzw)))
            self._update()
        else:
            self._recent.clear()
        ahead_ns = nanoseconds(stage.settings.transform_tolerance)
        return self._correction and (stamp_ns + ahead_ns, self._correction)

    def _update(self) -> None:
        """Take the newest estimate that the odometry reaches."""
        stage, history, reason = self._stage, self._stage.positions.history, ""
        for stamp_ns, pose in self._recent:
            try:
                odometry = history.lookup(self._odom, stage.imu.frame, stamp_ns, MAX_GAP)
            except TransformError as error:
                reason = reason or str(error)
                continue
            if stage.settings.two_d_mode:
                # It is the base's x, y and yaw that must come out right, and not the IMU's.
                base = history.chain(self._odom, stage.imu.frame)[1][-1:]  # type: ignore[index]
                mount = history.lookup(stage.imu.frame, base[0].child if base else self._odom, None)
                pose, odometry = (_planar(compose(item, mount)) for item in (pose, odometry))
            self._correction, self._failures = compose(pose, invert(odometry)), 0
            return
        self._failures += 1
        if self._failures > 2 * MEMORY:
            stage.health.warn("odom_frame_missing", f"odom_frame gets no correction: {reason}")


def _planar(pose: Pose) -> Pose:
    (x, y, _), quat = pose
    return (x, y, 0.0), so3.exp((0.0, 0.0, so3.yaw(quat)))
