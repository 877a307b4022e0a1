"""The poses that one picture gives, with no first guess. They start the fits."""

from typing import NamedTuple

import cv2
import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import UNIT_CORNERS
from ..storage.marker_map import Marker

SQUARE = 0.5 * np.column_stack([UNIT_CORNERS, np.zeros(4)])  # the corners of a marker of size 1


class Squares(NamedTuple):
    """One row for each marker with corners in each picture."""

    pictures: Array
    ids: Array
    sizes: Array
    rays: Array  # (n, 4, 3)
    poses: Array  # (n, 2, 4, 4): the two T_camera_marker that fit

    @classmethod
    def of(cls, pictures: Array, ids: Array, sizes: Array, rays: Array) -> "Squares":
        poses = np.reshape(list(map(marker_poses, rays, sizes)), (-1, 2, 4, 4))
        return cls(pictures, ids, sizes, rays, poses)

    def where(self, rows: Array) -> "Squares":
        return Squares(*(column[rows] for column in self))

    def misses(self, poses: Array) -> Array:
        """Return each row's RMS angle in radians, under T_camera_marker of shape (..., n, 4, 4)."""
        corners = SQUARE * self.sizes[:, None, None] @ poses[..., :3, :3].swapaxes(-1, -2)
        differences = batch.unit(corners + poses[..., None, :3, 3]) - self.rays
        return np.sqrt((differences**2).sum(axis=(-1, -2)) / 4.0)

    def penalties(self) -> Array:
        """Return by how much chi-square each of the two poses is the worse."""
        squares = self.misses(self.poses.swapaxes(0, 1)).T ** 2
        # Six of the eight freedoms went into the pose.
        variance = 4.0 * np.median(squares[:, 0]) + 1e-12 if len(squares) else 1.0
        return 4.0 * (squares - squares.min(axis=1, keepdims=True)) / variance


def marker_poses(corner_rays: Array, size: float) -> Array:
    """Return both T_camera_marker that fit a flat square, (2, 4, 4), the better one first."""
    R_camera_view, pixels = _facing(corner_rays)
    _, turns, shifts, _ = cv2.solvePnPGeneric(
        SQUARE * size, pixels, np.eye(3), None, flags=cv2.SOLVEPNP_IPPE
    )
    poses = np.tile(np.eye(4), (2, 1, 1))
    if len(turns) == 2:
        poses[:, :3, :3] = R_camera_view @ batch.matrix(batch.exp(np.reshape(turns, (2, 3))))
        poses[:, :3, 3] = np.reshape(shifts, (2, 3)) @ R_camera_view.T
    return np.where(np.isfinite(poses), poses, np.eye(4))


def camera_pose(points: Array, rays: Array) -> tuple[so3.Quaternion, Array] | None:
    """Return the camera's attitude and position among four known points or more."""
    R_camera_view, pixels = _facing(rays)
    centre = points.mean(axis=0)
    problem = (points - centre, pixels, np.eye(3), None)
    try:
        _, turn, shift = cv2.solvePnP(*problem, flags=cv2.SOLVEPNP_SQPNP)
        turn, shift = cv2.solvePnPRefineLM(*problem, turn, shift)
    except cv2.error:  # The points lie on one line.
        return None
    R_map_view = cv2.Rodrigues(turn)[0].T
    quat = so3.from_matrix((R_map_view @ R_camera_view.T).tolist())
    return quat, centre - R_map_view @ shift.ravel()


def matrices(quats: Array, positions: Array) -> Array:
    poses = np.zeros((*np.shape(quats)[:-1], 4, 4))
    poses[..., :3, :3], poses[..., :3, 3], poses[..., 3, 3] = batch.matrix(quats), positions, 1.0
    return poses


def pose_matrix(marker: Marker) -> Array:
    return matrices(marker.quat_xyzw or so3.IDENTITY, marker.position)


def inverted(poses: Array) -> Array:
    result = poses.copy()
    result[..., :3, :3] = poses[..., :3, :3].swapaxes(-1, -2)
    result[..., :3, 3:] = -result[..., :3, :3] @ poses[..., :3, 3:]
    return result


def _facing(rays: Array) -> tuple[Array, Array]:
    """Return a pinhole that looks along the rays, and their pixels in it: a fisheye's may have
    none.
    """
    R_camera_view = np.array(so3.matrix(so3.between((0.0, 0.0, 1.0), rays.mean(axis=0).tolist())))
    turned = rays @ R_camera_view
    return R_camera_view, np.ascontiguousarray(turned[:, :2] / np.maximum(turned[:, 2:], 0.05))
