"""The camera: the reprojection error of a marker's corners, with a rolling shutter."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from .lens import Optics

FIRST_CORNER_NOISE = 0.003  # rad of a corner against its marker's centre, until it is measured
LASTING_NOISE = 2e-4  # rad, or 0.1 px; what a shape's errors have in common in similar views
MIN_ROW_SPAN = 0.6  # of y / z from the first row to the last, where rows are not given: 33 degrees
# From four corners to their mean, and to three orthonormal parts of their shape.
_CONTRASTS = 0.5 * np.array([[0.5] * 4, [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


class Rig(NamedTuple):
    """The IMU at an image's middle row, and the camera on it: one for all views, or one each."""

    R_world_imu: Array
    position: Array  # world frame, as are the next two
    velocity: Array
    rate: Array
    R_imu_camera: Array
    lever_arm: Array  # from the IMU to the camera, IMU frame
    lens: Array  # (1 or views, size of the optics)


class Reprojection:
    """A *view* is one marker in one image. `residuals` is (views, 8), and a Jacobian (views, 8, n).

    The first two residuals are those of the corners' mean, the *centre*. The other six are the
    *shape*, from which the errors that the corners share drop out, so the two have a noise each.
    With one point a view there are only the first two. A Jacobian is computed when it is read.
    """

    def __init__(
        self, optics: Optics, rig: Rig, centres: Array, spokes: Array, delays: Array
    ) -> None:
        """`spokes` (views, corners, 3) lead from the centres to the corners, in the world frame.

        `delays` (views, corners) are the seconds from the rig's time to each corner's exposure.
        """
        self._optics, self._rig, self._spokes = optics, rig, spokes
        self._arms = (rig.R_world_imu @ rig.lever_arm[..., None])[..., 0]
        self._R_world_camera = rig.R_world_imu @ rig.R_imu_camera
        self._offsets = (centres - rig.position - self._arms)[:, None] + spokes
        if np.any(delays):
            self._offsets = self._offsets + delays[..., None] * self._flow(rig.velocity, rig.rate)
        self._points = self._offsets @ self._R_world_camera
        self.corner_residuals = optics.residuals(self._points, rig.lens)  # (views, corners, 2)
        self.residuals = centre_and_shape(self.corner_residuals[..., None])[..., 0]

    @cached_property
    def distances(self) -> Array:
        middles = self._offsets.mean(axis=1)
        return np.sqrt((middles * middles).sum(axis=1)) + 1e-12

    @cached_property
    def by_marker_position(self) -> Array:
        """That by the IMU's position is the negative of this."""
        return centre_and_shape(self._by_corner)

    @cached_property
    def by_attitude(self) -> Array:
        return self.by_camera_turn + self.by_marker_position @ batch.hat(self._arms)

    @property
    def by_rotation(self) -> Array:
        """By R_imu_camera."""
        return self.by_camera_turn @ self._rig.R_world_imu

    @property
    def by_lever_arm(self) -> Array:
        return -self.by_marker_position @ self._rig.R_world_imu

    @property
    def by_lens(self) -> Array:
        arguments = (self._points, self._rig.lens, self.corner_residuals, self._by_point)
        return centre_and_shape(self._optics.by_values(*arguments))

    @property
    def by_marker_attitude(self) -> Array:
        return -centre_and_shape(self._by_corner @ batch.hat(self._spokes))

    def by_shift(self, shifts: Array) -> Array:
        """By an unknown that moves the corners by `shifts`: the spokes, for the markers' size."""
        return centre_and_shape(self._by_corner @ shifts[..., None])

    def by_time(self, rows: Array, velocity: Array, rate: Array) -> tuple[Array, Array]:
        """By the time offset, and by the readout time for corners in `rows` from -0.5 to 0.5."""
        later = self._by_corner @ self._flow(velocity, rate)[..., None]
        return centre_and_shape(later), centre_and_shape(later * rows[..., None, None])

    def _flow(self, velocity: Array, rate: Array) -> Array:
        """Return how fast the corners move as the camera sees them, in the world's axes."""
        turning = batch.hat(rate)
        speed = velocity + (turning @ self._arms[..., None])[..., 0]
        return self._offsets @ turning - speed[..., None, :]

    @cached_property
    def _by_point(self) -> Array:
        return self._optics.by_point(self._points, self._rig.lens, self.corner_residuals)

    @cached_property
    def _by_corner(self) -> Array:
        return self._by_point @ self._R_world_camera.swapaxes(-1, -2)[..., None, :, :]

    @cached_property
    def by_camera_turn(self) -> Array:
        """By a turn of the camera about its own centre, in the world frame."""
        return centre_and_shape(self._by_corner @ batch.hat(self._offsets))


def centre_and_shape(by_corner: Array) -> Array:
    """From (views, 4, 2, columns) to (views, 8, columns); a lone point stays as it is."""
    views, corners, _, columns = by_corner.shape
    if corners == 1:
        return by_corner[:, 0]
    return (_CONTRASTS @ by_corner.reshape(views, 4, 2 * columns)).reshape(views, 8, columns)


def row_coordinates(rays: Array) -> Array:
    """Return y / z of rays in the optical frame, which stands in for rows that are not given."""
    return rays[..., 1] / np.maximum(rays[..., 2], 0.5)  # A fisheye's rows do not run away.
