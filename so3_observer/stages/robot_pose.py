"""The estimate as the rest of a robot takes it: the pose and twist of its body, and REP 105."""

from collections import deque

import numpy as np

from ..errors import TransformError
from ..fusion.evidence import ATTITUDE, BIAS, POSITION, VELOCITY
from ..geometry import batch, so3
from ..geometry.poses import Pose, compose, invert
from ..geometry.so3 import Floats
from ..messages.records import SECOND, Estimate, nanoseconds
from .observer_stage import ObserverStage

ODOM_STEP = SECOND // 20  # between corrections
ODOM_MEMORY = 20  # of those steps, by which the odometry may lag
ODOM_GAP = SECOND // 2
_EYE = np.eye(6)
_ROS_ORDER = np.r_[POSITION, ATTITUDE, VELOCITY, BIAS]


class RobotPose:
    """The body is `base_frame`, or else the IMU."""

    def __init__(self, stage: ObserverStage) -> None:
        self._stage = stage
        self._base = stage.settings.base_frame.lstrip("/")
        self._odom = stage.settings.odom_frame.lstrip("/")
        self._mount: Pose | None = None  # T_imu_base
        self._seen: object = None  # the attitude's covariance that the two below belong to
        self._covariances: tuple[Floats, Floats] = ((), ())
        self._recent: deque[tuple[int, Pose]] = deque(maxlen=ODOM_MEMORY)

    @property
    def frame(self) -> str:
        return self._base or self._stage.imu.frame

    def pose(self, estimate: Estimate, position: Floats) -> Pose | None:
        """Return T_world_body for the IMU at `position`; None if TF does not link the two."""
        if not self._base:
            return position, estimate.quat_xyzw
        stage = self._stage
        try:
            self._mount = stage.positions.history.lookup(stage.imu.frame, self._base, None)
        except TransformError as error:
            stage.health.warn("base_frame_missing", f"base_frame gets no pose: {error}")
            return None
        return compose((position, estimate.quat_xyzw), self._mount)

    def twist(self, estimate: Estimate) -> Floats:
        """Return the body's velocity and rate in its own axes. Call `pose` first."""
        rate = so3.subtract(estimate.gyro, estimate.bias)
        velocity = so3.rotate(so3.inverse(estimate.quat_xyzw), estimate.velocity or so3.ZERO)
        if not self._mount:
            return velocity + rate
        arm, back = self._mount[0], so3.inverse(self._mount[1])
        return so3.rotate(back, so3.add(velocity, so3.cross(rate, arm))) + so3.rotate(back, rate)

    def covariances(self, estimate: Estimate) -> tuple[Floats, Floats]:
        """Return those of the pose (world axes) and of the twist (body axes), 6 x 6 by rows."""
        if estimate.covariance is self._seen:
            return self._covariances
        self._seen, stage = estimate.covariance, self._stage
        filter_ = stage.filter
        if filter_.motion_covariance is not None:
            joint = filter_.motion_covariance.take(_ROS_ORDER, 0).take(_ROS_ORDER, 1)
        else:  # The velocity is a difference of two given positions.
            place = stage.track.sigma**2 + max(stage.positions.intake.stated_variances)
            speed = 2.0 * place / stage.track.period**2
            joint = np.diag([place] * 6 + [speed] * 3 + filter_.bias_variances)
        pose, twist = joint[:6, :6], joint[6:, 6:]
        pose[3:, 3:] = np.array(estimate.covariance).reshape(3, 3)
        for axis in (3, 4, 5):
            twist[axis, axis] += stage.settings.gyro_noise**2 / stage.imu.period
        to_body = _EYE.copy()
        to_body[:3, :3] = so3.matrix(so3.inverse(estimate.quat_xyzw))
        if self._mount:
            lever = _EYE.copy()
            lever[:3, 3:] = -batch.hat(np.array(so3.rotate(estimate.quat_xyzw, self._mount[0])))
            pose = lever @ pose @ lever.T
            to_body = np.kron(np.eye(2), so3.matrix(so3.inverse(self._mount[1]))) @ to_body
        twist = to_body.dot(twist).dot(to_body.T)
        self._covariances = (pose.ravel().tolist(), twist.ravel().tolist())
        return self._covariances

    def odom_correction(self, estimate: Estimate) -> Pose | None:
        """Now and then return T_world_odom, from the newest estimate that the odometry reaches."""
        stage, recent = self._stage, self._recent
        stamp_ns = estimate.stamp_ns + nanoseconds(stage.settings.imu_time_offset)
        if not estimate.position or (recent and 0 <= stamp_ns - recent[0][0] < ODOM_STEP):
            return None
        recent.appendleft((stamp_ns, (estimate.position, estimate.quat_xyzw)))
        for then_ns, pose in recent:
            try:
                odometry = stage.positions.history.lookup(
                    self._odom, stage.imu.frame, then_ns, ODOM_GAP
                )
            except TransformError as error:
                reason = str(error)
            else:
                return compose(pose, invert(odometry))
        if len(recent) == ODOM_MEMORY:
            stage.health.warn("odom_frame_missing", f"odom_frame gets no correction: {reason}")
        return None
