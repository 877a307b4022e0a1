"""Where the camera, the IMU and the markers are, from TF, pose topics and a marker map.

Stamps here are on the common clock: each input's own stamp plus its time offset. Results are in
metres, in the world frame turned so that z is up.
"""

from math import sqrt

from ..geometry import so3
from ..geometry.so3 import Floats, Quaternion
from ..parameters.stage_settings import ReferenceSettings
from .health import Health
from .marker_map import read_marker_map
from .messages import SECOND, Transform, nanoseconds
from .tracking import implausible_speed, usable_rotation
from .transforms import Link, Pose, TransformError, TransformHistory

MAX_GAP = SECOND * 15 // 100  # a longer occlusion is not bridged
MAX_TRUTH_GAP = SECOND * 6 // 100
POSE_FRAME = "tracked_body"
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
QUAT_UP_WORLD: dict[str, Quaternion] = {
    "+z": so3.IDENTITY,
    "+y": (sqrt(0.5), 0.0, 0.0, sqrt(0.5)),
    "-z": (1.0, 0.0, 0.0, 0.0),
}


class Positions:
    def __init__(self, settings: ReferenceSettings, health: Health) -> None:
        self.history = TransformHistory()
        self.world = settings.world_frame.lstrip("/")
        self.imu_frame = settings.imu_frame.lstrip("/")
        self.camera_frame = settings.camera_frame.lstrip("/")
        self.quat_up_world = QUAT_UP_WORLD[settings.world_up]
        self.offset_ns = nanoseconds(settings.mocap_time_offset)
        self.needs_attitude = False  # whether a lever arm hangs on a body with no attitude
        self._settings = settings
        self._imu_offset_ns = nanoseconds(settings.imu_time_offset)
        self._health = health
        self._scale = METRES[settings.position_unit]
        self._body = settings.body_frame.lstrip("/")
        self._map = read_marker_map(settings.marker_map) if settings.marker_map else {}
        self._attitudes = Link(self.world, "estimate", static=False)
        self._version = -1
        self._fixed: dict[int, Floats] = {}
        self._mounts: dict[tuple[str, Floats], tuple[Link | None, Floats | None]] = {}

    def add_transform(self, transform: Transform, static: bool, scale: float = 0.0) -> Link | None:
        """Store a transform and return its link, or count why it was refused."""
        stamp_ns, parent, child, position, quat = transform
        parent, child = parent.lstrip("/"), child.lstrip("/")
        self._health.counts["transforms"] += 1
        scale = scale or (self._scale if parent == self.world else 1.0)
        if scale != 1.0:
            position = so3.scaled(position, scale)
        try:
            sample = (stamp_ns, parent, child, position)
            quat = usable_rotation((*sample, quat), self.history.links.get(child), static)
            link = self.history.add((*sample, quat), static)
        except TransformError as error:
            self._health.warn(error.cause, str(error))
            return None
        if len(link.stamps) % 32 == 0 and (speed := implausible_speed(link)):
            self._health.warn(
                "position_unit",
                f"{child!r} moves at {speed:.0f} m/s: its unit looks like millimetres (set "
                "position_unit:=mm)",
            )
        return link

    def add_pose(self, pose: Transform, marker_id: int | None) -> Link | None:
        """Store a sample of a pose topic: a marker's, or with None the robot's."""
        stamp_ns = pose.stamp_ns
        if marker_id is None:
            child = self._body = self._body or pose.child.lstrip("/") or POSE_FRAME
            stamp_ns += nanoseconds(self._settings.pose_time_offset)
        else:
            child = self.marker_frame(marker_id)
        pose = pose._replace(stamp_ns=stamp_ns, parent=pose.parent or self.world, child=child)
        return self.add_transform(pose, False, self._scale)

    def add_attitude(self, stamp_ns: int, quat_world_imu: Floats) -> None:
        """Store the estimate by its IMU stamp: it turns a position-only body's lever arm."""
        self._attitudes.insert(stamp_ns + self._imu_offset_ns, (so3.ZERO, quat_world_imu), 4000)

    def marker_frame(self, marker_id: int) -> str:
        return f"{self._settings.marker_frame_prefix}{marker_id}".lstrip("/")

    def known_markers(self) -> list[int]:
        prefix = self._settings.marker_frame_prefix.lstrip("/")
        suffixes = (name[len(prefix) :] for name in self.history.links if name.startswith(prefix))
        return sorted({*self._map, *(int(suffix) for suffix in suffixes if suffix.isdecimal())})

    def knows(self, marker_id: int) -> bool:
        listed = marker_id in self._fixed or marker_id in self._map
        return listed or self.marker_frame(marker_id) in self.history.links

    def marker(self, marker_id: int, stamp_ns: int | None) -> Floats:
        self._refresh()
        if marker_id in self._fixed:
            return self._fixed[marker_id]
        frame = self.marker_frame(marker_id)
        position = self._pose(frame, stamp_ns)[0]
        over_world, over_marker = self.history.chain(self.world, frame) or ([], [])
        if all(link.static for link in over_world + over_marker):
            self._fixed[marker_id] = position
        return position

    def camera(self, stamp_ns: int | None) -> Floats:
        return self._locate(self.camera_frame, self._settings.lever_arm, stamp_ns)

    def imu(self, stamp_ns: int | None) -> Floats:
        return self._locate(*self._imu_mount(), stamp_ns)

    def imu_link(self) -> Link | None:
        """Return the moving link that carries the IMU."""
        return self._mount(*self._imu_mount())[0]

    def has_attitude(self, frame: str) -> bool:
        over_world, over_frame = self.history.chain(self.world, frame) or ([], [])
        return any(link.oriented and not link.static for link in over_world + over_frame)

    def attitude(self, frame: str, stamp_ns: int | None) -> Floats | None:
        """Return the mocap's own attitude of a frame, if it has one then."""
        if not self.has_attitude(frame):
            return None
        try:
            return self._pose(frame, stamp_ns, MAX_TRUTH_GAP)[1]
        except TransformError:
            return None

    def _imu_mount(self) -> tuple[str, Floats]:
        settings = self._settings
        linked = self.history.chain(self.world, self.imu_frame) is not None
        if linked or settings.imu_lever_arm:
            return self.imu_frame, settings.imu_lever_arm or settings.lever_arm
        return self.camera_frame, settings.lever_arm

    def _refresh(self) -> None:
        if self._version != self.history.version:
            self._version = self.history.version
            self._mounts.clear()
            self._fixed = {
                id_: so3.rotate(self.quat_up_world, point) for id_, point in self._map.items()
            }

    def _mount(self, frame: str, lever_arm: Floats) -> tuple[Link | None, Floats | None]:
        """Return the lowest moving link over a frame, and the frame's offset from it."""
        self._refresh()
        if (frame, lever_arm) not in self._mounts:
            chain = self.history.chain(self.world, frame)
            linked = chain is not None
            chain = chain or self.history.chain(self.world, self._body)
            link = next((link for link in chain[1] if not link.static), None) if chain else None
            offset = None
            if link:
                start = frame if linked else self._body
                position, quat = self.history.lookup(link.child, start, None)
                offset = position if linked else so3.add(position, so3.rotate(quat, lever_arm))
            if len(self._mounts) > 16:
                self._mounts.clear()
            self._mounts[frame, lever_arm] = (link, offset)
        return self._mounts[frame, lever_arm]

    def _locate(self, frame: str, lever_arm: Floats, stamp_ns: int | None) -> Floats:
        link, offset = self._mount(frame, lever_arm)
        if link is None or offset is None:  # Nothing moves, or this raises with the reason.
            linked = self.history.chain(self.world, frame) is not None
            position, quat = self._pose(frame if linked else self._body or frame, stamp_ns)
            return position if linked else so3.add(position, so3.rotate(quat, lever_arm))
        position, quat = self._pose(link.child, stamp_ns)
        if not any(offset):
            return position
        if not link.oriented and link.parent == self.world:
            self.needs_attitude = True
            quat = self._estimated_attitude(link.child, stamp_ns) or quat
        return so3.add(position, so3.rotate(quat, offset))

    def _estimated_attitude(self, body: str, stamp_ns: int | None) -> Floats | None:
        stamps = self._attitudes.stamps
        if not stamps:
            return None
        held = None if stamp_ns is None else min(max(stamp_ns, stamps[0]), stamps[-1])
        quat_world_imu = self._attitudes.at(held, None)[1]
        if self.history.chain(self.imu_frame, body) is None:
            return quat_world_imu
        return so3.multiply(quat_world_imu, self.history.lookup(self.imu_frame, body, None)[1])

    def _pose(self, frame: str, stamp_ns: int | None, max_gap: int = MAX_GAP) -> Pose:
        own_stamp = None if stamp_ns is None else stamp_ns - self.offset_ns
        position, quat = self.history.lookup(self.world, frame, own_stamp, max_gap)
        if self.quat_up_world is so3.IDENTITY:
            return position, quat
        return so3.rotate(self.quat_up_world, position), so3.multiply(self.quat_up_world, quat)
