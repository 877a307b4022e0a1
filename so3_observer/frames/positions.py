"""Where the rig is by the external positions: a mocap's TF, or a pose topic."""

from ..errors import TransformError
from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health
from ..messages.records import SECOND, nanoseconds
from ..parameters.stage_settings import ReferenceSettings
from .cameras import Cameras
from .intake import Intake, tracked_frame
from .markers import Markers
from .transforms import Link
from .world import World

MAX_TRUTH_GAP = SECOND * 6 // 100


class Positions:
    """Locates the camera and the IMU. `intake` feeds `world`; `markers` and `cameras` read it."""

    def __init__(self, settings: ReferenceSettings, health: Health) -> None:
        self.world = world = World(settings)
        self.history = world.history
        self.markers = Markers(settings, world)
        self.intake = Intake(settings, world, health, self.markers.can_locate)
        self.cameras = Cameras(settings, world, self.intake)
        self.needs_attitude = False  # whether a lever arm hangs on a body with no attitude
        self._settings, self._health = settings, health
        self._imu_offset_ns = nanoseconds(settings.imu_time_offset)
        self._attitudes = Link(world.frame, "estimate", static=False)
        self._version = -1
        self._circular = False  # whether the robot's position comes through a marker
        self._imu_link: tuple[tuple, Link | None] = ((), None)  # with all that it depends on
        self._mounts: dict[tuple[str, Floats], tuple[Link | None, Floats | None]] = {}

    def add_attitude(self, stamp_ns: int, quat_world_imu: Floats) -> None:
        """Store the estimate by its IMU stamp: it turns a position-only body's lever arm."""
        self._attitudes.insert(stamp_ns + self._imu_offset_ns, (so3.ZERO, quat_world_imu), 4000)

    def camera(self, stamp_ns: int | None) -> Floats:
        return self._locate(self.cameras.frame, self.cameras.lever_arm, stamp_ns)

    def stands_still(self) -> bool:
        """Return whether static transforms alone place the rig, as with a fixed gimbal."""
        frames = (self.cameras.frame, self.world.imu_frame, self.world.body_frame)
        return self.imu_link() is None and any(
            (chain := self.history.chain(self.world.frame, frame))
            and all(link.static for link in chain[1])
            for frame in frames
            if frame
        )

    def has_mocap(self) -> bool:
        """Return whether anything but a marker moves in the world frame."""
        return any(
            link.parent == self.world.frame
            and not link.static
            and not self.world.is_marker(link.child)
            for link in self.history.links.values()
        )

    def imu(self, stamp_ns: int | None) -> Floats:
        return self._locate(*self._imu_mount(), stamp_ns)

    def imu_link(self) -> Link | None:
        """Return the moving link that carries the IMU."""
        frames = (
            self.world.imu_frame,
            self.world.body_frame,
            len(self.world.camera_frames) or self.cameras.frame,
        )
        state = (self.history.version, frames)
        if state != self._imu_link[0]:
            self._imu_link = (state, self._mount(*self._imu_mount())[0])
        return self._imu_link[1]

    def has_attitude(self, frame: str) -> bool:
        over_world, over_frame = self.history.chain(self.world.frame, frame) or ([], [])
        return any(link.oriented and not link.static for link in over_world + over_frame)

    def attitude(self, frame: str, stamp_ns: int | None) -> Floats | None:
        """Return the mocap's own attitude of a frame, if it has one then."""
        if not self.has_attitude(frame):
            return None
        try:
            return self.world.pose(frame, stamp_ns, MAX_TRUTH_GAP)[1]
        except TransformError:
            return None

    def _imu_mount(self) -> tuple[str, Floats]:
        settings = self._settings
        root = self.world.body_frame if self._topic_link() else self.world.frame
        if self.history.chain(root, self.world.imu_frame) is not None or settings.imu_lever_arm:
            return self.world.imu_frame, settings.imu_lever_arm or settings.lever_arm
        # With several cameras, the IMU is taken to be at one and the same.
        return min(self.world.camera_frames, default=self.cameras.frame), settings.lever_arm

    def _mount(self, frame: str, lever_arm: Floats) -> tuple[Link | None, Floats | None]:
        """Return the lowest moving link over a frame, and the frame's offset from it."""
        if self._version != self.history.version:
            self._version, self._circular = self.history.version, False
            self._mounts.clear()
        if (frame, lever_arm) not in self._mounts:
            if len(self._mounts) > 16:
                self._mounts.clear()
            self._mounts[frame, lever_arm] = self._find_mount(frame, lever_arm)
        return self._mounts[frame, lever_arm]

    def _find_mount(self, frame: str, lever_arm: Floats) -> tuple[Link | None, Floats | None]:
        history, world, body = self.history, self.world.frame, self.world.body_frame
        if link := self._topic_link():
            linked = history.chain(body, frame) is not None
            return link, history.lookup(body, frame, None)[0] if linked else lever_arm
        linked = history.chain(world, frame) is not None
        _, links = history.chain(world, frame if linked else body) or ([], [])
        link = next((item for item in links if not item.static), None)
        if link is None:
            return None, None
        if any(self.world.is_marker(item.parent) for item in links):
            self._health.warn(
                "circular_reference",
                f"the position of {link.child!r} comes through a marker, as a detector's own "
                "TF does, so it is refused as a reference",
            )
            self._circular = True
            return None, None
        position, quat = history.lookup(link.child, frame if linked else body, None)
        return link, position if linked else so3.add(position, so3.rotate(quat, lever_arm))

    def _topic_link(self) -> Link | None:
        """Return the link of `pose_topic`, if its frame has another parent in TF."""
        return self.history.links.get(tracked_frame(self.world.body_frame))

    def _locate(self, frame: str, lever_arm: Floats, stamp_ns: int | None) -> Floats:
        link, offset = self._mount(frame, lever_arm)
        if link is None and self._circular:
            raise TransformError(
                "frame_missing", "the robot's only position comes through a marker"
            )
        if link is None or offset is None:  # Nothing moves, or this raises with the reason.
            linked = self.history.chain(self.world.frame, frame) is not None
            position, quat = self.world.pose(
                frame if linked else self.world.body_frame or frame, stamp_ns
            )
            return position if linked else so3.add(position, so3.rotate(quat, lever_arm))
        position, quat = self.world.pose(link.child, stamp_ns)
        if not any(offset):
            return position
        if not link.oriented and link.parent == self.world.frame:
            self.needs_attitude = True
            body = self.world.body_frame if link is self._topic_link() else link.child
            quat = self._estimated_attitude(body, stamp_ns) or quat
        return so3.add(position, so3.rotate(quat, offset))

    def _estimated_attitude(self, body: str, stamp_ns: int | None) -> Floats | None:
        stamps = self._attitudes.stamps
        if not stamps:
            return None
        held = None if stamp_ns is None else min(max(stamp_ns, stamps[0]), stamps[-1])
        quat_world_imu = self._attitudes.at(held, None)[1]
        if self.history.chain(self.world.imu_frame, body) is None:
            return quat_world_imu
        return so3.multiply(
            quat_world_imu, self.history.lookup(self.world.imu_frame, body, None)[1]
        )
