"""The markers of one image, as the filter takes them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ....geometry import so3
from ....geometry.batch import Array
from ....geometry.so3 import Floats

MARKER_SIGMA = 0.015  # m on each axis, where the map states none: a tape measure
MAX_VIEWS = 12  # markers with corners that are used at once; more add time and no certainty


class MarkerView(NamedTuple):
    """One marker in one image."""

    id: int
    point: Floats  # its centre in the world frame, m
    ray: Floats  # unit vector to it as the camera saw it, IMU frame
    corner_points: Sequence[Floats] = ()  # four of each, or none
    corner_rays: Sequence[Floats] = ()


class MarkerFrame(NamedTuple):
    """Where the position is given, the views' points are measured from the camera."""

    time: float  # of the middle row
    views: Sequence[MarkerView]
    camera: str = ""
    lever_arm: Floats = so3.ZERO  # from the IMU to the camera, IMU frame, m
    position_variance: float = 0.0  # m^2 on each axis, of a position that is given
    quat_imu_camera: Floats = ()  # without it, the focal length and the readout stay as given
    lever_arm_is_known: bool = True
    readout_time: float = 0.0  # s from the first row to the last, as given
    rows: Mapping[int, Floats] = {}  # of the corners: -0.5 is the first row
    sigmas: Mapping[int, Floats] = {}  # m and rad, where the map states them
    default_sigma: float = MARKER_SIGMA  # m, where it does not
    velocity: Floats = so3.ZERO  # m/s of a position that is given; it acts during the readout
    rotation_sigma: float | None = None  # rad, in place of `camera_rotation_sigma`


def face_normal(view: MarkerView) -> Floats:
    """Return the unit vector into the face of a marker with corners, in the world frame."""
    a, b, c, _ = view.corner_points
    return so3.unit(so3.cross(so3.subtract(b, a), so3.subtract(c, a)))


def as_arrays(views: Sequence[MarkerView]) -> tuple[Array, Array]:
    """Return the points and the rays, (views, 1 or 5, 3): the centre, then any view's corners.

    Among views with corners, one without has its centre in their place.
    """
    corners = 4 * any(view.corner_rays for view in views)
    points = [(view.point, *(view.corner_points or [view.point] * corners)) for view in views]
    rays = [(view.ray, *(view.corner_rays or [view.ray] * corners)) for view in views]
    return np.array(points), np.array(rays)
