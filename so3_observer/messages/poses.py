"""The messages that bring a position, each read into transforms."""

from math import cos, isfinite, radians, sin, sqrt
from typing import Any, NamedTuple

from ..errors import TransformError
from ..geometry import so3
from ..geometry.so3 import Floats, Vector
from .records import NO_ATTITUDE, Transform, as_transform, read_stamp

RIGID_BODIES_TYPE = "mocap4r2_msgs/msg/RigidBodies"
GNSS_TYPE = "sensor_msgs/msg/NavSatFix"
POSE_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/PointStamped",
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
    GNSS_TYPE,
    RIGID_BODIES_TYPE,
)
EQUATOR_RADIUS, ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # WGS 84
# m, by NavSatStatus (plain, SBAS, GBAS), for a receiver that states no covariance. Drivers report
# RTK float and RTK fixed alike as GBAS.
STATUS_SIGMAS = (5.0, 2.0, 0.5)


class PoseSample(NamedTuple):
    transform: Transform  # its child is empty unless the message names one
    variances: Floats = so3.ZERO  # m^2 on each axis, as stated
    in_metres: bool = False  # whatever position_unit says


def read_poses(message: Any, gnss_origin: Floats = ()) -> list[PoseSample]:
    """Read any of POSE_TYPES, or raise TransformError."""
    header = message.header
    if hasattr(message, "latitude"):
        return [_read_fix(message, gnss_origin)]
    if hasattr(message, "rigidbodies"):
        return [
            PoseSample(as_transform(header, body.rigid_body_name, *_parts(body.pose)))
            for body in message.rigidbodies
        ]
    if hasattr(message, "point"):
        return [PoseSample(as_transform(header, "", message.point, None))]
    child = getattr(message, "child_frame_id", "")
    if hasattr(message, "transform"):
        pose = message.transform
        return [PoseSample(as_transform(header, child, pose.translation, pose.rotation))]
    pose = message.pose
    variances = _usable(pose.covariance[:15:7]) if hasattr(pose, "covariance") else so3.ZERO
    return [
        PoseSample(as_transform(header, child, *_parts(getattr(pose, "pose", pose))), variances)
    ]


def east_north_up(fix: Floats, origin: Floats) -> Vector:
    """Return metres from `origin`; both are latitude and longitude in degrees, and height."""
    latitude, longitude = radians(origin[0]), radians(origin[1])
    east = (-sin(longitude), cos(longitude), 0.0)
    up = (cos(latitude) * cos(longitude), cos(latitude) * sin(longitude), sin(latitude))
    offset = so3.subtract(_earth_centred(*fix), _earth_centred(*origin))
    return so3.times((*east, *so3.cross(up, east), *up), offset)


def _parts(pose: Any) -> tuple[Any, Any]:
    return pose.position, pose.orientation


def _usable(variances: Any) -> Floats:
    return tuple(min(float(value), 1e12) if value > 0.0 else 0.0 for value in variances)


def _read_fix(message: Any, origin: Floats) -> PoseSample:
    fix = (message.latitude, message.longitude, message.altitude)
    status = int(message.status.status)
    if status < 0 or not isfinite(sum(fix)):
        raise TransformError("gnss_no_fix", "the receiver has no fix, or no height")
    if not origin:
        raise TransformError(
            "gnss_origin",
            "a NavSatFix needs gnss_origin, the place of the world's origin; the receiver is at "
            "[{:.8f}, {:.8f}, {:.3f}]".format(*fix),
        )
    variances = _usable(message.position_covariance[::4])
    if not (message.position_covariance_type and all(variances)):
        variances = (STATUS_SIGMAS[min(status, 2)] ** 2,) * 3
    header = message.header
    position = east_north_up(fix, origin)
    return PoseSample(
        Transform(read_stamp(header), "", header.frame_id, position, NO_ATTITUDE), variances, True
    )


def _earth_centred(latitude: float, longitude: float, height: float) -> Vector:
    latitude, longitude = radians(latitude), radians(longitude)
    normal = EQUATOR_RADIUS / sqrt(1.0 - ECCENTRICITY_SQUARED * sin(latitude) ** 2)
    ring = (normal + height) * cos(latitude)
    rise = (normal * (1.0 - ECCENTRICITY_SQUARED) + height) * sin(latitude)
    return (ring * cos(longitude), ring * sin(longitude), rise)


class PoseGuess(NamedTuple):
    """An `initialpose`."""

    transform: Transform
    variances: Floats  # of x, y and z in m^2, and of the heading in rad^2


def read_guess(message: Any) -> PoseGuess:
    """Read a PoseWithCovarianceStamped."""
    variances = _usable([message.pose.covariance[index] for index in (0, 7, 14, 35)])
    return PoseGuess(as_transform(message.header, "", *_parts(message.pose.pose)), variances)
