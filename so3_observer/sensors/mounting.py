"""The rotation from the camera to the IMU, from a parameter or from TF."""

from ..geometry import so3
from ..geometry.so3 import Floats
from ..parameters.stage_settings import ObserverSettings
from .health import Health
from .messages import Directions, nanoseconds
from .positions import Positions
from .transforms import TransformError


class Mounting:
    def __init__(self, settings: ObserverSettings, positions: Positions, health: Health) -> None:
        self._settings, self._positions, self._health = settings, positions, health
        self._offset_ns = nanoseconds(settings.camera_time_offset - settings.imu_time_offset)
        self._fixed: tuple[object, Floats] = (None, so3.IDENTITY)

    def rotation(self, imu: str, seen: Directions) -> Floats | None:
        """Return R_imu_camera for an image, or count why it is unknown."""
        if self._settings.camera_rotation_xyzw:
            return so3.normalize(self._settings.camera_rotation_xyzw)
        history = self._positions.history
        camera = (self._settings.camera_frame or seen.frame).lstrip("/")
        key = (history.version, imu, camera)
        if key == self._fixed[0]:
            return self._fixed[1]
        over_imu, over_camera = history.chain(imu, camera) or ([], [])
        moving = [link for link in over_imu + over_camera if not link.static]
        try:
            # A path through the world would bring the mocap's attitude into the estimate.
            if any(link.parent == self._positions.world for link in moving):
                raise TransformError("", f"{camera!r} and {imu!r} are tracked apart")
            if camera == imu:
                raise TransformError("", f"the camera and the IMU are both called {camera!r}")
            quat = history.lookup(imu, camera, None)[1]
        except TransformError as error:
            self._health.warn(
                "mounting_unknown",
                f"the camera's mounting is unknown: {error}. Publish it on /tf_static, or set "
                "camera_frame or camera_rotation_xyzw",
            )
            return None
        if not moving:
            self._fixed = (key, quat)
            return quat
        try:
            return history.lookup(imu, camera, seen.stamp_ns + self._offset_ns)[1]
        except TransformError:  # The joint's state for that moment has not come yet.
            return quat
