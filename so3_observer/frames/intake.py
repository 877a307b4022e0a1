"""Takes TF and the pose topics into the transform history, less what is unusable or our own."""

import re
from typing import Any

from ..errors import TransformError
from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health, listed
from ..messages.poses import read_poses
from ..messages.records import Transform, nanoseconds
from ..parameters.stage_settings import ReferenceSettings
from .tracking import implausible_speed, usable_rotation
from .transforms import Link
from .world import World

ESTIMATE_FRAME = "so3_estimate"
POSE_FRAME = "tracked_body"
ODOM_FRAMES = re.compile(r"(.*[/_])?odom(_combined|_frame)?")
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}


def tracked_frame(body: str) -> str:
    """Return where `pose_topic` is kept if its frame has a parent in TF, which allows only one."""
    return f"{body} (pose_topic)"


class Intake:
    """Each `add_` method returns the links that it has added to, and None for what it refused."""

    def __init__(
        self, settings: ReferenceSettings, world: World, health: Health, has_map: bool
    ) -> None:
        self._settings, self._world, self._health = settings, world, health
        self._scale = METRES[settings.position_unit]
        self._own_frames = {settings.odom_frame.lstrip("/")}
        if not settings.publish_bias_frame:  # Else that frame tells our messages from others'.
            self._own_frames.add(settings.estimate_frame.lstrip("/"))
        self._own_frames.discard("")
        self._trusts_map = (
            has_map and settings.position_source == "auto" and not settings.pose_topic
        )
        self._topic_link: Link | None = None  # of the robot's pose topic, under its own frame id
        self.stated_variances: Floats = so3.ZERO  # m^2, of the robot's newest position

    def add_transform(self, transform: Transform, static: bool, scale: float = 0.0) -> Link | None:
        """Store a transform and return its link, or count why it was refused."""
        stamp_ns, parent, child, position, quat = transform
        parent, child = parent.lstrip("/"), child.lstrip("/")
        self._health.counts["transforms"] += 1
        scale = scale or (self._scale if parent == self._world.frame else 1.0)
        if scale != 1.0:
            position = so3.scaled(position, scale)
        try:
            sample = (stamp_ns, parent, child, position, quat)
            quat = usable_rotation(sample, self._world.history.links.get(child), static)
            link = self._world.history.add((stamp_ns, parent, child, position, quat), static)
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
        if self._trusts_map:
            transforms = [item for item in transforms if not self._is_set_aside(item)]
        if link := self._topic_link:  # TF has the better claim to a frame's place in the tree.
            for item in transforms:
                if item.child.lstrip("/") == link.child and item.parent.lstrip("/") != link.parent:
                    self._world.history.rename(link, tracked_frame(link.child))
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
        others = [body.child for body in bodies if not self._world.is_marker(body.child)]
        if len(others) == 1 and not self._world.body_frame:
            self._world.body_frame = others[0].lstrip("/")
        elif others and self._world.body_frame not in others and not self._imu_is_placed():
            self._health.warn(
                "body_unknown", f"the mocap has the bodies {listed(others)}; choose with body_frame"
            )
        offset_ns = nanoseconds(self._settings.pose_time_offset)
        return [
            self.add_transform(
                body._replace(
                    stamp_ns=body.stamp_ns + offset_ns, parent=body.parent or self._world.frame
                ),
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
        world, scale = self._world, 1.0 if in_metres else self._scale
        pose = pose._replace(parent=pose.parent.lstrip("/") or world.frame)
        if marker_id is not None:
            return self.add_transform(
                pose._replace(child=world.marker_frame(marker_id)), False, scale
            )
        body = world.body_frame = world.body_frame or pose.child.lstrip("/") or POSE_FRAME
        self.stated_variances = so3.scaled(variances, scale * scale)
        stamp_ns = pose.stamp_ns + nanoseconds(self._settings.pose_time_offset)
        in_tf = world.history.links.get(body)
        if in_tf and in_tf.parent != pose.parent:
            body = tracked_frame(body)
        link = self.add_transform(pose._replace(stamp_ns=stamp_ns, child=body), False, scale)
        self._topic_link = link or self._topic_link
        return link

    def _is_set_aside(self, transform: Transform) -> bool:
        """REP 105's map to odom is no measurement: its publisher may be fusing our own pose."""
        child = transform.child.lstrip("/")
        if not ("odom" in child and transform.parent.lstrip("/") == self._world.frame):
            return False
        if aside := bool(ODOM_FRAMES.fullmatch(child)):
            self._health.warn(
                "position_set_aside",
                f"the transform from {self._world.frame!r} to {child!r} is another node's "
                "estimate, and is set aside for the marker map; position_source:=external would "
                "use it",
            )
        return aside

    def _imu_is_placed(self) -> bool:
        world = self._world
        frames = (world.imu_frame, world.body_frame, *world.camera_frames)
        return any(world.history.chain(world.frame, frame) for frame in frames if frame)
