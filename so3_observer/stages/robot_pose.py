"""The estimate as the rest of a robot takes it: the pose and twist of its body."""

import numpy as np

from ..errors import TransformError
from ..geometry import batch, so3
from ..geometry.poses import ORIGIN, Pose, compose
from ..geometry.so3 import Floats
from ..messages.records import Estimate
from .observer_stage import ObserverStage

_EYE = np.eye(3)


class RobotPose:
    """The body is `base_frame`, or else the IMU."""

    def __init__(self, stage: ObserverStage) -> None:
        self._stage = stage
        self._base = stage.settings.base_frame.lstrip("/")
        self._mount: Pose | None = None  # T_imu_base
        self._seen: object = None  # the attitude's covariance that the two below belong to
        self._covariances: tuple[Floats, Floats] = ((), ())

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
        filter_, to_imu = stage.filter, np.array(so3.matrix(estimate.quat_xyzw)).T
        # The errors of the attitude, position, velocity and rate, in that order.
        joint = np.zeros((12, 12))
        if filter_.pose_covariance is not None:
            joint[:9, :9] = filter_.pose_covariance
        else:  # The velocity is a difference of two given positions.
            places = np.array(estimate.position_variances or so3.ZERO)
            joint[3:9, 3:9] = np.diag([*places, *(2.0 * places / stage.external.track.period**2)])
        joint[:3, :3] = np.reshape(estimate.covariance, (3, 3))
        noise = stage.settings.gyro_noise**2 / stage.imu.period
        joint[9:, 9:] = np.diag(np.add(filter_.bias_variances, noise))
        arm, quat_imu_body = self._mount or ORIGIN
        to_body = np.array(so3.matrix(quat_imu_body)).T
        arms, speed = batch.hat(np.array((arm, estimate.velocity or so3.ZERO)))
        rows = np.zeros((12, 12))  # of the position, attitude, linear and angular velocity
        rows[:3, :3], rows[:3, 3:6], rows[3:6, :3] = -to_imu.T @ arms @ to_imu, _EYE, _EYE
        rows[6:9, 6:9] = from_world = to_body @ to_imu
        rows[6:9, 9:], rows[9:, 9:] = -to_body @ arms, to_body
        if filter_.heading_known:
            rows[6:9, :3] = from_world @ speed
        joint = rows @ joint @ rows.T
        self._covariances = (joint[:6, :6].ravel().tolist(), joint[6:, 6:].ravel().tolist())
        return self._covariances
