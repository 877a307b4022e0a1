"""Where the camera, the IMU and the markers are, from TF, pose topics and a marker map.

Stamps here are on the common clock: each input's own stamp plus its time offset. Results are in
metres, in the world frame turned so that z is up.
"""

import re
from collections.abc import Sequence
from math import sqrt
from typing import Any

from ..geometry import so3
from ..geometry.poses import Pose
from ..geometry.so3 import Floats, Quaternion
from ..parameters.stage_settings import ReferenceSettings
from .health import Health, listed
from .marker_map import Marker, read_marker_map
from .messages import SECOND, Directions, Transform, nanoseconds
from .pose_messages import read_poses
from .tracking import implausible_speed, usable_rotation
from .transforms import Link, TransformError, TransformHistory

MAX_GAP = SECOND * 15 // 100  # a longer occlusion is not bridged
MAX_TRUTH_GAP = SECOND * 6 // 100
ESTIMATE_FRAME = "so3_estimate"
DETECTORS_FRAMES = re.compile(r"(tag\w+:|fiducial_|ar_marker_|aruco_)\d+$")
MAX_CAMERA_FRAMES = 16
SAME_PLACE = 0.2  # of the baseline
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
        self._own_frames = {settings.odom_frame.lstrip("/")}
        if not settings.publish_bias_frame:  # Else that frame tells our messages from others'.
            self._own_frames.add(settings.estimate_frame.lstrip("/"))
        self._own_frames.discard("")
        self._lever_arm = settings.lever_arm
        self._camera_frames: set[str] = set()
        self._named: str | None = None  # the frame id that `camera_frame` was last made from
        self.stated_variances: Floats = so3.ZERO  # m^2, of the robot's newest position
        self.map = read_marker_map(settings.marker_map) if settings.marker_map else {}
        self._corners = {
            id_: [so3.rotate(self.quat_up_world, corner) for corner in marker.corners()]
            for id_, marker in self.map.items()
        }
        self._attitudes = Link(self.world, "estimate", static=False)
        self._version = -1
        self._circular = False  # whether the robot's position comes through a marker
        self._fixed: dict[int, Floats] = {}
        self._imu_link: tuple[tuple, Link | None] = ((), None)  # with all that it depends on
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
            sample = (stamp_ns, parent, child, position, quat)
            quat = usable_rotation(sample, self.history.links.get(child), static)
            link = self.history.add((stamp_ns, parent, child, position, quat), static)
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

    def add_transforms(self, transforms: list[Transform], static: bool) -> list[Link | None]:
        """Store a TF message, less what comes from our own estimate, now or in an earlier run."""
        if transforms and ESTIMATE_FRAME in transforms[0].child:
            return []
        if len(transforms) > 1 and transforms[1].child == f"{transforms[0].child}_bias":
            return []
        if self._own_frames:
            transforms = [tf for tf in transforms if tf.child.lstrip("/") not in self._own_frames]
        return [self.add_transform(item, static) for item in transforms]

    def add_message(self, message: Any, marker_id: int | None) -> list[Link | None]:
        """Store a message of a pose topic: a marker's, or with None the robot's."""
        try:
            samples = read_poses(message, self._settings.gnss_origin)
        except TransformError as error:
            self._health.warn(error.cause, str(error))
            return []
        if not hasattr(message, "rigidbodies"):
            return [self.add_pose(samples[0].transform, marker_id, *samples[0][1:])]
        bodies = [sample.transform for sample in samples]
        others = [body.child for body in bodies if not self._is_marker(body.child)]
        if len(others) == 1 and not self._body:
            self._body = others[0].lstrip("/")
        elif others and self._body not in others and self.imu_link() is None:
            self._health.warn(
                "body_unknown", f"the mocap has the bodies {listed(others)}; choose with body_frame"
            )
        offset_ns = nanoseconds(self._settings.pose_time_offset)
        return [
            self.add_transform(
                body._replace(stamp_ns=body.stamp_ns + offset_ns, parent=body.parent or self.world),
                False,
                self._scale,
            )
            for body in bodies
        ]

    def add_pose(
        self,
        pose: Transform,
        marker_id: int | None,
        variances: Floats = so3.ZERO,
        in_metres: bool = False,
    ) -> Link | None:
        stamp_ns, scale = pose.stamp_ns, 1.0 if in_metres else self._scale
        if marker_id is None:
            child = self._body = self._body or pose.child.lstrip("/") or POSE_FRAME
            stamp_ns += nanoseconds(self._settings.pose_time_offset)
            self.stated_variances = so3.scaled(variances, scale * scale)
        else:
            child = self.marker_frame(marker_id)
        pose = pose._replace(stamp_ns=stamp_ns, parent=pose.parent or self.world, child=child)
        return self.add_transform(pose, False, scale)

    def name_camera(self, seen: Directions) -> str:
        """Return the frame of an image's camera, and make it the one that `camera` means."""
        if seen.frame == self._named and not seen.baseline:
            return self.camera_frame
        settings, self._named = self._settings, None if seen.baseline else seen.frame
        frame = ((not settings.cameras and settings.camera_frame) or seen.frame).lstrip("/")
        self._lever_arm = settings.cameras.get(frame, {}).get("lever_arm", settings.lever_arm)
        if seen.baseline:
            frame = self._right_camera(frame, seen.baseline)
        if frame not in self._camera_frames and len(self._camera_frames) < MAX_CAMERA_FRAMES:
            self._camera_frames.add(frame)
            self._version = -1
        self.camera_frame = frame
        return frame

    def add_attitude(self, stamp_ns: int, quat_world_imu: Floats) -> None:
        """Store the estimate by its IMU stamp: it turns a position-only body's lever arm."""
        self._attitudes.insert(stamp_ns + self._imu_offset_ns, (so3.ZERO, quat_world_imu), 4000)

    def marker_frame(self, marker_id: int) -> str:
        return f"{self._settings.marker_frame_prefix}{marker_id}".lstrip("/")

    def known_markers(self) -> list[int]:
        prefix = self._settings.marker_frame_prefix.lstrip("/")
        suffixes = (name[len(prefix) :] for name in self.history.links if name.startswith(prefix))
        return sorted({*self.map, *(int(suffix) for suffix in suffixes if suffix.isdecimal())})

    def knows(self, marker_id: int) -> bool:
        listed = marker_id in self._fixed or marker_id in self.map
        return listed or self.marker_frame(marker_id) in self.history.links

    def marker(self, marker_id: int, stamp_ns: int | None) -> Floats:
        self._refresh()
        if marker_id in self._fixed:
            return self._fixed[marker_id]
        frame = self.marker_frame(marker_id)
        over_world, over_marker = self.history.chain(self.world, frame) or ([], [])
        rig = (*self._camera_frames, self.imu_frame, self._body)
        if any(link.parent in rig for link in self.history.ancestry(frame)):
            raise TransformError(
                "circular_reference",
                f"the position of {frame!r} comes through the camera, as a detector's own TF does, "
                "so it is refused as a reference. Give the markers in marker_map",
            )
        position = self._pose(frame, stamp_ns)[0]
        if all(link.static for link in over_world + over_marker):
            self._fixed[marker_id] = position
        return position

    def marker_near(self, marker_id: int, stamp_ns: int) -> Floats:
        """Return a marker's position; for a moving one, a slightly older one will do."""
        try:
            return self.marker(marker_id, stamp_ns)
        except TransformError as error:
            if not 0 < error.lead < MAX_GAP:
                raise
            return self.marker(marker_id, None)

    def posed_marker(self, marker_id: int) -> Marker:
        """Return a marker where it is now, with its orientation and size if the map has them."""
        _, quat, size = self.map.get(marker_id) or Marker(so3.ZERO)
        quat = quat and so3.multiply(self.quat_up_world, quat)
        return Marker(self.marker(marker_id, None), quat, size)

    def corners(self, marker_id: int) -> Sequence[Floats]:
        """Return a marker's corners, if the map has its size and orientation."""
        return self._corners.get(marker_id, ())

    def camera(self, stamp_ns: int | None) -> Floats:
        return self._locate(self.camera_frame, self._lever_arm, stamp_ns)

    def stands_still(self) -> bool:
        """Return whether static transforms alone place the rig, as with a fixed gimbal."""
        frames = (self.camera_frame, self.imu_frame, self._body)
        return self.imu_link() is None and any(
            (chain := self.history.chain(self.world, frame))
            and all(link.static for link in chain[1])
            for frame in frames
            if frame
        )

    def has_map(self) -> bool:
        """Return whether any marker has a position in the world."""
        frames = map(self.marker_frame, self.known_markers())
        return bool(self.map) or any(self.history.chain(self.world, frame) for frame in frames)

    def has_mocap(self) -> bool:
        """Return whether anything but a marker moves in the world frame."""
        return any(
            link.parent == self.world and not link.static and not self._is_marker(link.child)
            for link in self.history.links.values()
        )

    def imu(self, stamp_ns: int | None) -> Floats:
        return self._locate(*self._imu_mount(), stamp_ns)

    def imu_link(self) -> Link | None:
        """Return the moving link that carries the IMU."""
        frames = (self.imu_frame, self._body, len(self._camera_frames) or self.camera_frame)
        state = (self.history.version, frames)
        if state != self._imu_link[0]:
            self._imu_link = (state, self._mount(*self._imu_mount())[0])
        return self._imu_link[1]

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
        # With several cameras, the IMU is taken to be at one and the same.
        return min(self._camera_frames, default=self.camera_frame), settings.lever_arm

    def _is_marker(self, frame: str) -> bool:
        suffix = frame.removeprefix(self._settings.marker_frame_prefix.lstrip("/"))
        named = suffix.isdecimal() and (suffix != frame or not self._settings.marker_frame_prefix)
        return named or bool(DETECTORS_FRAMES.match(frame))

    def _right_camera(self, frame: str, baseline: float) -> str:
        """By ROS's convention, both images of a rectified pair name the left camera's frame.

        Some drivers give the right one a frame of its own; then TF has the left one beside it.
        """
        right = f"{frame}_right"
        if right in self.history.links:
            return right
        for other in self.history.frames():
            chain = self.history.chain(frame, other)
            if chain and all(link.static for link in chain[0] + chain[1]):
                offset, quat = self.history.lookup(frame, other, None)
                beside = so3.norm(so3.add(offset, (baseline, 0.0, 0.0))) < SAME_PLACE * abs(
                    baseline
                )
                if beside and so3.distance(quat, so3.IDENTITY) < SAME_PLACE:
                    return frame
        self.add_transform(Transform(0, frame, right, (baseline, 0.0, 0.0), so3.IDENTITY), True)
        return right

    def _refresh(self) -> None:
        if self._version != self.history.version:
            self._version = self.history.version
            self._mounts.clear()
            self._circular = False
            self._fixed = {
                id_: so3.rotate(self.quat_up_world, marker.position)
                for id_, marker in self.map.items()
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
            if link and chain and any(self._is_marker(item.parent) for item in chain[1]):
                self._health.warn(
                    "circular_reference",
                    f"the position of {link.child!r} comes through a marker, as a detector's own "
                    "TF does, so it is refused as a reference",
                )
                link = None
                self._circular = True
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
        if link is None and self._circular:
            raise TransformError(
                "frame_missing", "the robot's only position comes through a marker"
            )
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
