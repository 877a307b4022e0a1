"""The states of a camera's self-calibration."""

from math import radians

import numpy as np

from ....geometry import so3
from ....geometry.batch import Array
from ....models.camera import MIN_ROW_SPAN, row_coordinates
from ...filter.blocks import Block, RotationBlock
from ...motion.state import State
from .views import MarkerFrame

# How far a cheap rig is from its URDF.
MOUNTING_SIGMA = radians(1.0)  # about each axis: a bracket, and a sensor glued behind its lens
LEVER_ARM_SIGMA = 0.002  # m; with more, it takes up the accelerometer's scale errors
FOCAL_SIGMA = 0.01  # share; a chessboard calibration, or a lens that was refocused
UNKNOWN_LEVER_ARM_SIGMA = 0.3  # m, where none is given
TIME_OFFSET_SIGMA = 0.03  # s; a webcam stamps on arrival, about a frame late
READOUT_SIGMA = 0.02  # s; rolling shutters take 10 to 33 ms
PRINT_SCALE_SIGMA = 0.01  # share; a printer's scale, and ink that bleeds
MOUNTING_WALK = 3e-4  # rad/sqrt(s), so that a camera that is knocked is calibrated again


def focal_sigma(rotation_sigma: float) -> float:
    """A camera whose mounting was calibrated has had its lens calibrated as well."""
    return FOCAL_SIGMA * min(rotation_sigma / MOUNTING_SIGMA, 1.0)


class CameraCalibration:
    """How one camera differs from what it was given. Each value is the truth less that.

    `rotation` and `lever_arm` are in the IMU's frame. `focal` and `print_scale` are shares.
    `readout` is in seconds for each unit of the row coordinate, of which an image has `row_span`.
    """

    def __init__(self, state: State, frame: MarkerFrame) -> None:
        settings, name = state.settings, frame.camera
        self.given = frame._replace(views=())
        self.row_span = 1.0 if frame.rows else MIN_ROW_SPAN
        sigma = frame.rotation_sigma or settings.camera_rotation_sigma
        arm_sigma = LEVER_ARM_SIGMA if frame.lever_arm_is_known else UNKNOWN_LEVER_ARM_SIGMA
        self.rotation = RotationBlock(f"{name} rotation", sigma, MOUNTING_WALK**2)
        self.lever_arm = Block(f"{name} lever arm", 3, arm_sigma)
        self.time_offset = Block(f"{name} time offset", 1, TIME_OFFSET_SIGMA)
        self.readout = Block(f"{name} readout time", 1, READOUT_SIGMA)
        self.focal = Block(f"{name} focal length", 1, focal_sigma(sigma))
        self.print_scale = Block(f"{name} print scale", 1, PRINT_SCALE_SIGMA)
        self.blocks = [self.print_scale]
        if settings.self_calibrate:
            self.blocks += [self.rotation, self.lever_arm]
            if settings.compensate_delay:
                self.blocks.append(self.time_offset)
            if frame.quat_imu_camera:
                self.blocks += [self.readout, self.focal]
        if state.time_offset not in state:
            state.time_offset = self.time_offset
        state.add_with_position(*self.blocks)

    def optical_axes(self, frame: MarkerFrame) -> Array:
        """Return R_imu_camera as given with this image, or else with the first."""
        quat = frame.quat_imu_camera or self.given.quat_imu_camera or so3.IDENTITY
        return np.array(so3.matrix(quat))

    def rows(self, frame: MarkerFrame, rays: Array) -> Array:
        """Return where in the readout the rays of `as_arrays` were seen.

        Without rows it is y / z, and the image is taken to end where the furthest corner was.
        """
        if frame.rows:
            rows = np.array([frame.rows.get(view.id, (0.0,) * 4) for view in frame.views])
            self.row_span = 1.0
            return np.column_stack((rows.mean(axis=1), rows))[:, : rays.shape[1]]
        rows = row_coordinates(rays.dot(self.optical_axes(frame)))
        self.row_span = max(self.row_span, 2.0 * float(np.abs(rows).max()))
        return rows
