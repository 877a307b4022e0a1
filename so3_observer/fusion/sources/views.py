"""The markers of one image, as the filter takes them."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from ...geometry import so3
from ...geometry.so3 import Floats
from ..tuning import MARKER_SIGMA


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
    rows: Mapping[int, Floats] = MappingProxyType({})  # of the corners: -0.5 is the first row
    sigmas: Mapping[int, Floats] = MappingProxyType({})  # m and rad, where the map states them
    default_sigma: float = MARKER_SIGMA  # m, where it does not
    velocity: Floats = so3.ZERO  # m/s of a position that is given; it acts during the readout
