"""Attitude, position, velocity and both biases from an IMU and markers of known position."""

from collections.abc import Sequence

from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Vector
from ..parameters.filter_settings import FilterSettings
from .core import Filter
from .evidence import POSITION
from .sources.comparison import Image, MarkerView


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
        return self.motion_covariance[POSITION, POSITION].copy() if self.motion() else None

    def update_imu(self, time: float, gyro: Floats, force: Floats) -> None:
        """Advance to `time` with a rate in rad/s and a specific force in m/s^2, IMU frame."""
        self.update_gravity(time, so3.scaled(force, -1.0 / so3.GRAVITY))
        self.update_gyro(time, gyro, force)

    def update_markers(
        self,
        time: float,
        views: Sequence[MarkerView],
        lever_arm: Floats = so3.ZERO,
        camera: str = "",
    ) -> list[MarkerView]:
        """Take an image from a camera at `lever_arm` (m, IMU frame); return the markers used."""
        return self.update_image(Image(time, views, camera, lever_arm))
