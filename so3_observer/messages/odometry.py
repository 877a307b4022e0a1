"""The messages that bring odometry, each read into one record."""

import struct
from typing import Any, NamedTuple

from ..geometry.poses import Pose
from ..geometry.so3 import Floats
from . import cdr
from .records import read_stamp

ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
ODOMETRY_TYPES = (
    ODOMETRY_TYPE,
    "geometry_msgs/msg/TwistStamped",
    "geometry_msgs/msg/TwistWithCovarianceStamped",
)
_POSE_AND_TWIST = struct.Struct("<7d288x6d288x")


class OdometrySample(NamedTuple):
    """The covariances are left out: drivers give zeros, or 1e6 for an axis that cannot move."""

    stamp_ns: int
    frame: str  # the body's, if the message names it
    twist: Floats | None  # m/s and then rad/s, in the body's axes
    pose: Pose | None = None


def read_odometry(message: Any) -> OdometrySample:
    """Read any of ODOMETRY_TYPES."""
    twist = getattr(message.twist, "twist", message.twist)
    values = tuple(getattr(part, axis) for part in (twist.linear, twist.angular) for axis in "xyz")
    if not hasattr(message, "pose"):
        return OdometrySample(read_stamp(message.header), message.header.frame_id, values)
    point, quat = message.pose.pose.position, message.pose.pose.orientation
    pose = ((point.x, point.y, point.z), (quat.x, quat.y, quat.z, quat.w))
    return OdometrySample(read_stamp(message.header), message.child_frame_id, values, pose)


def read_odometry_bytes(data: bytes) -> OdometrySample:
    """Read an Odometry."""
    stamp_ns, child, at = cdr.read_child(data)
    values = _POSE_AND_TWIST.unpack_from(data, at)
    return OdometrySample(stamp_ns, child, values[7:], (values[:3], values[3:7]))
