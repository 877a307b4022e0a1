"""What the stages take and give, and how that is read from a ROS message.

rclpy and rosbags name their fields alike, so the readers serve the nodes and the replay.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from types import MappingProxyType
from typing import Any, NamedTuple
from zlib import crc32

from ..geometry.so3 import Floats, Quaternion, Vector, is_unit, normalize

SECOND = 1_000_000_000
MAX_MARKERS = 1024  # in one image
MAX_REORDER = SECOND // 2  # a stamp further back is a jump in time, as when a bag loops
DETECTIONS_TYPE = "apriltag_msgs/msg/AprilTagDetectionArray"
NO_ATTITUDE: Quaternion = (0.0, 0.0, 0.0, 0.0)
_NONE: Mapping[int, Any] = MappingProxyType({})


class ImuSample(NamedTuple):
    stamp_ns: int
    frame: str
    gyro: Floats
    acceleration: Floats
    gyro_disowned: bool = False  # covariance -1: the driver says that it has no such data
    acceleration_disowned: bool = False
    arrival_ns: int = 0
    covariances: Floats = (0.0,) * 18  # the driver's, of the rate and then of the acceleration


class StampedVector(NamedTuple):
    stamp_ns: int
    frame: str
    vector: Floats


class Directions(NamedTuple):
    """Unit vectors by marker id."""

    stamp_ns: int
    frame: str
    vectors: dict[int, Vector]
    faults: str = ""  # what was left out in reading them
    corners: Mapping[int, Sequence[Floats]] = _NONE  # four rays, clockwise from the top left
    baseline: float = 0.0  # m along x from `frame` to the right camera of a rectified pair
    ranges: Mapping[int, float] = _NONE  # m; reference directions have them
    camera: int = 0  # in reference directions, the `camera_key` of their lines of sight
    rows: Mapping[int, Floats] = _NONE  # of the corners: -0.5 is the image's first, 0.5 its last

    @property
    def camera_key(self) -> int:
        """A number that tells this camera from the others; never 0, and exact as a float32."""
        return _camera_key(self.frame, bool(self.baseline))


@lru_cache(maxsize=64)
def _camera_key(frame: str, is_right: bool) -> int:
    return crc32(f"{frame.lstrip('/')}{is_right}".encode()) % 0xFFFFFF + 1


class Transform(NamedTuple):
    """The pose of `child` in `parent`."""

    stamp_ns: int
    parent: str
    child: str
    translation: Floats
    quat_xyzw: Floats


class Estimate(NamedTuple):
    stamp_ns: int
    quat_xyzw: Quaternion  # IMU frame to world
    bias: Floats  # rad/s
    gyro: Floats  # rad/s, with the bias still in
    acceleration: Floats | None  # m/s^2
    covariance: Sequence[float]  # of the attitude about the world's axes, 3 x 3 by rows, rad^2
    position: Floats | None = None  # of the IMU in the world, m
    velocity: Floats | None = None  # m/s, world frame
    position_variances: Floats | None = None  # m^2, about the world's axes


# Each takes one tuple of all the fields, at a third of the cost of calling the class.
new_sample: Callable[[tuple], ImuSample] = partial(tuple.__new__, ImuSample)
new_vector: Callable[[tuple], StampedVector] = partial(tuple.__new__, StampedVector)
new_transform: Callable[[tuple], Transform] = partial(tuple.__new__, Transform)
new_estimate: Callable[[tuple], Estimate] = partial(tuple.__new__, Estimate)


def nanoseconds(seconds: float) -> int:
    return round(seconds * SECOND)


def read_stamp(header: Any) -> int:
    stamp = header.stamp
    return stamp.sec * SECOND + stamp.nanosec


def read_imu(message: Any, arrival_ns: int = 0) -> ImuSample:
    header, gyro, force = message.header, message.angular_velocity, message.linear_acceleration
    return ImuSample(
        read_stamp(header),
        header.frame_id,
        (gyro.x, gyro.y, gyro.z),
        (force.x, force.y, force.z),
        message.angular_velocity_covariance[0] == -1.0,
        message.linear_acceleration_covariance[0] == -1.0,
        arrival_ns,
        (*message.angular_velocity_covariance, *message.linear_acceleration_covariance),
    )


def read_vector(message: Any) -> StampedVector:
    """Read a Vector3Stamped or a MagneticField."""
    header = message.header
    vector = message.vector if hasattr(message, "vector") else message.magnetic_field
    return StampedVector(read_stamp(header), header.frame_id, (vector.x, vector.y, vector.z))


def read_attitude(message: Any) -> Quaternion | None:
    """Read a QuaternionStamped; None if it is far from unit length."""
    x, y, z, w = (getattr(message.quaternion, axis) for axis in "xyzw")
    return normalize((x, y, z, w)) if is_unit((x, y, z, w)) else None


def read_transforms(message: Any) -> list[Transform]:
    return [
        as_transform(
            item.header, item.child_frame_id, item.transform.translation, item.transform.rotation
        )
        for item in message.transforms
    ]


def as_transform(header: Any, child: str, point: Any, quat: Any) -> Transform:
    quat_xyzw = NO_ATTITUDE if quat is None else (quat.x, quat.y, quat.z, quat.w)
    translation = (point.x, point.y, point.z)
    return Transform(read_stamp(header), header.frame_id, child, translation, quat_xyzw)
