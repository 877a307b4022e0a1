"""The TF tree as the world frame sees it: in metres, with z up, on the common clock.

A stamp on the common clock is an input's own stamp plus its time offset.
"""

import re
from math import sqrt

from ..geometry import so3
from ..geometry.poses import Pose
from ..geometry.so3 import Quaternion
from ..messages.records import SECOND, nanoseconds
from ..parameters.stage_settings import ReferenceSettings
from .transforms import TransformHistory

MAX_GAP = SECOND * 15 // 100  # a longer occlusion is not bridged
DETECTORS_FRAMES = re.compile(r"(tag\w+:|fiducial_|ar_marker_|aruco_)\d+$")
QUAT_UP_WORLD: dict[str, Quaternion] = {
    "+z": so3.IDENTITY,
    "+y": (sqrt(0.5), 0.0, 0.0, sqrt(0.5)),
    "-z": (1.0, 0.0, 0.0, 0.0),
    "-y": (-sqrt(0.5), 0.0, 0.0, sqrt(0.5)),
    "+x": (0.0, -sqrt(0.5), 0.0, sqrt(0.5)),
    "-x": (0.0, sqrt(0.5), 0.0, sqrt(0.5)),
}


class World:
    """The transform history, and the names of the frames that have a role in it."""

    def __init__(self, settings: ReferenceSettings) -> None:
        self.history = TransformHistory()
        self.frame = settings.world_frame.lstrip("/")
        self.imu_frame = settings.imu_frame.lstrip("/")
        self.body_frame = settings.body_frame.lstrip("/")
        self.camera_frames: set[str] = set()
        self.quat_up_world = QUAT_UP_WORLD[settings.world_up]
        self.offset_ns = nanoseconds(settings.mocap_time_offset)
        self.marker_prefix = settings.marker_frame_prefix.lstrip("/")

    def pose(self, frame: str, stamp_ns: int | None, max_gap: int = MAX_GAP) -> Pose:
        own_stamp = None if stamp_ns is None else stamp_ns - self.offset_ns
        position, quat = self.history.lookup(self.frame, frame, own_stamp, max_gap)
        if self.quat_up_world is so3.IDENTITY:
            return position, quat
        return so3.rotate(self.quat_up_world, position), so3.multiply(self.quat_up_world, quat)

    def marker_frame(self, marker_id: int) -> str:
        return f"{self.marker_prefix}{marker_id}"

    def is_marker(self, frame: str) -> bool:
        suffix = frame.removeprefix(self.marker_prefix)
        named = suffix.isdecimal() and (suffix != frame or not self.marker_prefix)
        return named or bool(DETECTORS_FRAMES.match(frame))
