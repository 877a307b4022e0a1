"""Where a camera sits on the IMU, from the parameters or from TF."""

from ..errors import TransformError
from ..geometry import so3
from ..geometry.poses import Pose
from ..health import Health
from ..messages.records import SECOND
from ..parameters.stage_settings import ObserverSettings
from .positions import Positions

START_TIME = SECOND // 2


class Mounting:
    def __init__(self, settings: ObserverSettings, positions: Positions, health: Health) -> None:
        self._settings, self._positions, self._health = settings, positions, health
        self._fixed: dict[tuple[str, str], Pose] = {}
        self.unplaced: set[str] = set()  # the cameras whose lever arm nothing gives
        self._version = -1
        self._cameras: list[str] = []
        self._first_ns: int | None = None  # the stamp of the first image

    def pose(self, imu: str, camera: str, stamp_ns: int | None) -> Pose | None:
        """Return T_imu_camera, or count why it is unknown."""
        history = self._positions.history
        if camera not in self._cameras or history.version != self._version:
            self._cameras = list(dict.fromkeys([*self._cameras, camera]))[:64]
            self._version = history.version
            self._fixed.clear()
        if self._first_ns is None:
            self._first_ns = stamp_ns
        if fixed := self._fixed.get((imu, camera)):
            return fixed
        linked, reason, moves = None, "", False
        try:
            linked, moves = self._from_tf(imu, camera, stamp_ns)
        except TransformError as error:
            reason = str(error)
        quat, position = self._given(camera, in_tf := linked is not None)
        if not (quat or linked) and (linked := self._settings.chain_entry(camera).mounting):
            in_tf = True
            if not self._is_starting(stamp_ns):
                text = f"TF has no mounting for {camera!r}, so T_cam_imu of its Kalibr file is used"
                self._health.warn("mounting_from_file", text)
            moves = self._is_starting(stamp_ns)  # It is looked for in TF a little longer.
        if not (quat or linked):
            if not self._is_starting(stamp_ns):
                self._health.warn(
                    "mounting_unknown",
                    f"the camera's mounting is unknown: {reason}. Publish it on /tf_static, set "
                    "camera_frame or camera_rotation_xyzw, or run `so3-observer calibrate`",
                )
            return None
        if not linked:
            settings = self._settings
            linked = (
                so3.subtract(settings.lever_arm, settings.imu_lever_arm or settings.lever_arm),
                quat,
            )
        if not (position or in_tf or self._settings.imu_lever_arm):
            self.unplaced.add(camera)
        pose = (position or linked[0], so3.normalize(quat or linked[1]))
        if not moves:
            self._fixed[imu, camera] = pose
        return pose

    def _is_starting(self, stamp_ns: int | None) -> bool:
        """The first images may come before /tf_static does, both live and in a recording."""
        if stamp_ns is None or self._first_ns is None:
            return False
        return abs(stamp_ns - self._first_ns) < START_TIME

    def _given(self, camera: str, in_tf: bool) -> tuple[so3.Floats, so3.Floats]:
        """A value for all cameras fits one. Of several, it goes to the first that TF lacks."""
        settings = self._settings
        own = settings.cameras.get(camera, {})
        unlisted = [name for name in self._cameras if name not in settings.cameras]
        several = len({*self._cameras, *settings.cameras}) > 1
        shared = not several or (not in_tf and unlisted[:1] == [camera])
        return (
            own.get("camera_rotation_xyzw", settings.camera_rotation_xyzw if shared else ()),
            own.get("camera_position", settings.camera_position if shared else ()),
        )

    def _from_tf(self, imu: str, camera: str, stamp_ns: int | None) -> tuple[Pose, bool]:
        history = self._positions.history
        over_imu, over_camera = history.chain(imu, camera) or ([], [])
        moving = [link for link in over_imu + over_camera if not link.static]
        # A path through the world would bring the mocap's attitude into the estimate.
        if any(link.parent == self._positions.world.frame for link in moving):
            raise TransformError("", f"{camera!r} and {imu!r} are tracked apart")
        if camera == imu:
            raise TransformError("", f"the camera and the IMU are both called {camera!r}")
        newest = history.lookup(imu, camera, None)
        try:
            return history.lookup(imu, camera, stamp_ns), bool(moving)
        except TransformError:  # The joint's state for that moment has not come yet.
            return newest, True
