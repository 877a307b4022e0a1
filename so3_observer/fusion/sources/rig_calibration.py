"""The states of self-calibration, and when the motion allows them to move."""

import numpy as np

from ...geometry import so3
from ...geometry.batch import Array
from ..as_given import trust_in_given
from ..blocks import Block, RotationBlock
from ..state import State
from ..tuning import (
    CALIBRATION_TIME,
    CREEP_SPEED,
    EVIDENCE_MEMORY,
    FOCAL_SIGMA,
    LEVER_ARM_SIGMA,
    LEVER_ARM_TOLERANCE,
    MIN_EXCITATION,
    MIN_ROW_SPAN,
    MOUNTING_SIGMA,
    MOUNTING_TOLERANCE,
    NODE_STEP,
    PRINT_SCALE_SIGMA,
    READOUT_SIGMA,
    SCALE_TOLERANCE,
    SHORT_MEMORY,
    TIME_OFFSET_SIGMA,
    UNKNOWN_LEVER_ARM_SIGMA,
)
from .views import MarkerFrame


class Excitation:
    """Which parts of a calibration the recent motion determines.

    A linearised filter takes the noise in its Jacobians for motion, and would slowly move what
    nothing determines. So a part is only *considered* until the rate of turn varies: a steady turn
    or a constant speed tells no more than rest does. That false information also adds up under
    motion that shows only a part, so the calibration ends after CALIBRATION_TIME of motion.
    """

    def __init__(self) -> None:
        self._mean: Array | None = None
        self._covariance = np.zeros((3, 3))
        self.across_turns = np.zeros((3, 3))  # the projection onto what the turns have swung round
        self.axes = np.zeros(3)  # 1 for each of the IMU's axes that has turned
        self.turning = False
        self.time_left = CALIBRATION_TIME
        self._steady = (np.inf, np.inf)  # since when the motion has not changed, and its speed
        self.is_timed = True  # whether the IMU is fast enough to time a camera by

    def follow(self, state: State, dt: float, trusted: bool) -> None:
        rate = np.array(state.strapdown.rate_near(state.now - 0.5 * dt, dt))
        if self._mean is None or not trusted:  # The bias is still moving.
            self._mean = rate
        share, change = min(dt / SHORT_MEMORY, 1.0), rate - self._mean
        self._mean = self._mean + share * change
        self._covariance += share * (np.outer(change, change) - self._covariance)
        covariance, least = self._covariance, MIN_EXCITATION**2 if trusted else np.inf
        # A turn about one axis shows a mounting and a lever arm across it, and not along it.
        amounts, directions = np.linalg.eigh(covariance.trace() * np.eye(3) - covariance)
        self._follow_speed(state, dt, trusted and amounts[-1] <= least)
        if self.time_left <= 0.0:
            least, state.is_steady = np.inf, trusted
        shown = directions[:, amounts > least]
        self.across_turns, self.turning = shown.dot(shown.T), bool(shown.size)
        self.axes = 1.0 * (covariance.diagonal() > least)
        times = state.strapdown.times[-3:]
        self.is_timed = times[-1] - times[0] < 2.0 * NODE_STEP
        state.gyro_scale.movable = np.diag(np.tile(self.axes, 3))

    def _follow_speed(self, state: State, dt: float, turns_steadily: bool) -> None:
        speed = so3.norm(state.velocity.value)
        if not turns_steadily or abs(speed - self._steady[1]) > 2.0 * CREEP_SPEED:
            self._steady = (state.now, speed)
        state.strapdown.at_rest = at_rest = bool(turns_steadily and speed < CREEP_SPEED)
        state.is_steady = at_rest or state.now - self._steady[0] > EVIDENCE_MEMORY
        self.time_left -= dt * (not state.is_steady)


class CameraCalibration:
    """How one camera differs from what it was given. Each value is the truth less that.

    `rotation` and `lever_arm` are in the IMU's frame. `focal` and `print_scale` are shares.
    `readout` is in seconds for each unit of the row coordinate, of which an image has `row_span`.
    """

    def __init__(self, state: State, frame: MarkerFrame) -> None:
        self._state = state
        self.given = frame._replace(views=())
        self.row_span = 1.0 if frame.rows else MIN_ROW_SPAN
        arm_sigma = LEVER_ARM_SIGMA if frame.lever_arm_is_known else UNKNOWN_LEVER_ARM_SIGMA
        self.rotation = RotationBlock(f"{frame.camera} rotation", MOUNTING_SIGMA)
        self.lever_arm = Block(f"{frame.camera} lever arm", 3, arm_sigma)
        self.time_offset = Block(f"{frame.camera} time offset", 1, TIME_OFFSET_SIGMA)
        self.readout = Block(f"{frame.camera} readout time", 1, READOUT_SIGMA)
        self.focal = Block(f"{frame.camera} focal length", 1, FOCAL_SIGMA)
        self.print_scale = Block(f"{frame.camera} print scale", 1, PRINT_SCALE_SIGMA)
        self.blocks = [self.print_scale]
        if state.settings.self_calibrate:
            self.blocks += [self.rotation, self.lever_arm]
            self.blocks += [self.time_offset] * state.settings.compensate_delay
            self.blocks += [self.readout, self.focal] * bool(frame.quat_imu_camera)
        tolerances = {
            self.rotation: MOUNTING_TOLERANCE,
            self.lever_arm: LEVER_ARM_TOLERANCE * frame.lever_arm_is_known,
            self.focal: SCALE_TOLERANCE,
            self.print_scale: SCALE_TOLERANCE,
        }
        self._tolerances = {
            block: tolerances[block] for block in self.blocks if tolerances.get(block)
        }
        self._first = [(block, block.value, block.prior.diagonal()) for block in self.blocks]
        for block in self.blocks:
            block.consider()
        state.add_with_position(*self.blocks)

    def review(self, excitation: Excitation, trusted: bool, is_first: bool) -> None:
        """Decide what the next corrections may move, and how far the output keeps to the given.

        A change of speed also shows the rotation and the print scale, and a camera's rotation
        against the first camera needs no motion at all.
        """
        self.lever_arm.movable = excitation.across_turns
        for block in (self.time_offset, self.readout, self.focal):
            block.movable = None if excitation.turning else np.zeros((1, 1))
        if not excitation.is_timed:  # What is filled in between its samples would pass for a delay.
            self.time_offset.consider()
        for block in (self.rotation, self.print_scale):
            block.movable = None if trusted else np.zeros((block.size, block.size))
        if self._state.is_steady:
            self.print_scale.consider()
            if is_first:
                self.rotation.consider()
        for block, tolerance in self._tolerances.items():
            change, covariance = np.array(block.as_vector()), self._state.marginal(block)
            block.as_given, block.given_variance = trust_in_given(
                change, covariance, self.first_sigma(block), tolerance
            )

    def first_sigma(self, block: Block) -> float:
        return next(variances[0] for own, _, variances in self._first if own is block) ** 0.5

    def forget(self) -> None:
        """Go back to what was given: what a wrong estimate has taught is void."""
        for block, value, variances in self._first:
            block.value, block.prior = value, np.diag(variances)
            self._state.reset(block, variances)

    def row_coordinates(self, frame: MarkerFrame, rays: Array, with_corners: list[int]) -> Array:
        """Return where in the readout each centre and then each corner was seen.

        Without rows it is y / z, and the image is taken to end where the furthest corner was.
        """
        if frame.rows:
            rows = np.array([frame.rows.get(view.id, (0.0,) * 4) for view in frame.views])
            self.row_span = 1.0
            return np.concatenate((rows.mean(axis=1), rows[with_corners].ravel()))
        _, down, forward = rays.dot(so3.matrix(frame.quat_imu_camera)).T
        rows = down / np.maximum(forward, 0.5)  # A fisheye's rows do not run away with the tangent.
        self.row_span = max(self.row_span, 2.0 * float(np.abs(rows).max()))
        return rows
