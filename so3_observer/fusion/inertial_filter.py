"""Attitude, position, velocity and both biases from an IMU and markers of known position."""

from collections.abc import Sequence
from math import inf

from ..errors import InputError
from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Vector
from ..paper.law import Observer
from ..parameters.filter_settings import FilterSettings
from .aiding.markers.views import MarkerFrame, MarkerView
from .aiding.wheels import Travel, WheelSource
from .core import Filter, as_vector


class InertialFilter(Filter):
    """It finds its own first pose. Without markers it is a tilt filter, and has no position."""

    def __init__(
        self,
        settings: FilterSettings | None = None,
        quat_xyzw: Floats | None = None,
        bias: Floats = so3.ZERO,
    ) -> None:
        super().__init__(settings, quat_xyzw, bias)
        self.estimate_position(True)
        self._odometry_time = inf

    @property
    def position(self) -> Vector | None:
        """The IMU's position in the world in m; None while it is unknown or too uncertain."""
        motion = self.motion()
        return motion[0] if motion else None

    @property
    def velocity(self) -> Vector | None:
        """The IMU's velocity in the world in m/s, likewise."""
        motion = self.motion()
        return motion[1] if motion else None

    @property
    def position_covariance(self) -> Array:
        """3 x 3 in m^2; None while there is no position."""
        return self.pose_covariance[3:6, 3:6].copy() if self.motion() else None

    def update_imu(self, time: float, gyro: Floats, force: Floats) -> None:
        """Advance to `time` with a rate in rad/s and a specific force in m/s^2, IMU frame."""
        self.update_gravity(time, so3.scaled(as_vector(time, force), -1.0 / so3.GRAVITY))
        self.update_gyro(time, gyro, force)

    def update_markers(
        self,
        time: float,
        views: Sequence[MarkerView],
        lever_arm: Floats = so3.ZERO,
        camera: str = "",
        quat_imu_camera: Floats | None = None,
    ) -> list[MarkerView]:
        """Take an image from a camera at `lever_arm` (m, IMU frame); return the markers used.

        With the optical frame's rotation, the focal length and the readout time are refined too.
        """
        views = [
            MarkerView(
                id_,
                as_vector(time, point),
                as_vector(time, ray),
                [as_vector(time, item) for item in corner_points],
                [as_vector(time, item) for item in corner_rays],
            )
            for id_, point, ray, corner_points, corner_rays in views
        ]
        views = list(map(_with_whole_corners, views))
        quat = () if quat_imu_camera is None else Observer(0.0, 0.0, quat_imu_camera).quat_xyzw
        return self.update_image(
            MarkerFrame(time, views, camera, as_vector(time, lever_arm), 0.0, quat)
        )

    def update_odometry(
        self,
        time: float,
        velocity: Floats,
        rate: Floats,
        lever_arm: Floats = so3.ZERO,
        quat_imu_base: Floats = so3.IDENTITY,
    ) -> None:
        """Take the base's mean velocity (m/s) and rate (rad/s) since the last call, in its axes.

        The base's origin is at `lever_arm` in the IMU's frame.
        """
        mount = (as_vector(time, lever_arm), Observer(0.0, 0.0, quat_imu_base).quat_xyzw)
        travel = Travel(
            self._odometry_time, time, as_vector(time, velocity), as_vector(time, rate), mount
        )
        self._odometry_time = time
        if travel.start < time:
            self.source(WheelSource).add(travel)

    def set_pose(
        self, position: Floats, heading: float, sigma: float, heading_sigma: float
    ) -> None:
        """Take the IMU's position (m) and heading (rad) as a guess, which markers may overrule."""
        heading, sigma, heading_sigma = as_vector(0.0, (heading, sigma, heading_sigma))
        if not (self.initialized and min(sigma, heading_sigma) >= 0.0):
            raise InputError("a pose needs an IMU sample before it, and sigmas of at least 0")
        variances = (sigma**2,) * 3 + (heading_sigma**2,)
        self.guess_pose(heading - so3.yaw(self.quat_xyzw), as_vector(0.0, position), variances)


def _with_whole_corners(view: MarkerView) -> MarkerView:
    """Corners count only where both the map and the image have all four."""
    whole = len(view.corner_points) == len(view.corner_rays) == 4
    return view if whole else MarkerView(*view[:3])
