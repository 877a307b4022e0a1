"""What the stages take and give, and how that is read from a ROS message.

rclpy and rosbags name their fields alike, so the readers serve the nodes and the replay.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from ..errors import InputError
from ..geometry.so3 import Floats, Quaternion, Vector, norm, normalize, scaled

SECOND = 1_000_000_000
MAX_MARKERS = 1024  # in one image
FLOAT32, UINT32 = 7, 6  # PointField's codes
DIRECTION_FIELDS = (("x", 0, FLOAT32), ("y", 4, FLOAT32), ("z", 8, FLOAT32), ("id", 12, UINT32))
DIRECTION_LAYOUT = struct.Struct("<fffI")
NO_ATTITUDE: Quaternion = (0.0, 0.0, 0.0, 0.0)
POSE_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/PointStamped",
    "nav_msgs/msg/Odometry",
)


class ImuSample(NamedTuple):
    stamp_ns: int
    frame: str
    gyro: Floats
    acceleration: Floats
    gyro_disowned: bool = False  # covariance -1: the driver says that it has no such data
    acceleration_disowned: bool = False
    arrival_ns: int = 0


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
    bias: Vector  # rad/s
    gyro: Floats  # rad/s, with the bias still in
    acceleration: Floats | None  # m/s^2
    covariance: Sequence[float]  # of the attitude about the world's axes, 3 x 3 by rows, rad^2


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
    )


def read_vector(message: Any) -> StampedVector:
    header, vector = message.header, message.vector
    return StampedVector(read_stamp(header), header.frame_id, (vector.x, vector.y, vector.z))


def read_attitude(message: Any) -> Quaternion | None:
    """Read a QuaternionStamped; None if it is far from unit length."""
    x, y, z, w = (getattr(message.quaternion, axis) for axis in "xyzw")
    return normalize((x, y, z, w)) if 0.9 < x * x + y * y + z * z + w * w < 1.1 else None


def read_transforms(message: Any) -> list[Transform]:
    return [
        _transform(
            item.header, item.child_frame_id, item.transform.translation, item.transform.rotation
        )
        for item in message.transforms
    ]


def read_pose(message: Any) -> Transform:
    """Read any of POSE_TYPES. Only Odometry names its child."""
    if hasattr(message, "point"):
        return _transform(message.header, "", message.point, None)
    pose = getattr(message.pose, "pose", message.pose)
    child = getattr(message, "child_frame_id", "")
    return _transform(message.header, child, pose.position, pose.orientation)


def _transform(header: Any, child: str, point: Any, quat: Any) -> Transform:
    quat_xyzw = NO_ATTITUDE if quat is None else (quat.x, quat.y, quat.z, quat.w)
    translation = (point.x, point.y, point.z)
    return Transform(read_stamp(header), header.frame_id, child, translation, quat_xyzw)


def read_directions(cloud: Any) -> Directions:
    """Read a PointCloud2 by field name. What cannot be used is left out and named in `faults`."""
    return read_cloud(cloud, read_stamp(cloud.header), cloud.header.frame_id)


def read_cloud(cloud: Any, stamp_ns: int, frame: str) -> Directions:
    try:
        points = _points(cloud) if cloud.width and cloud.height else []
    except InputError as error:
        return Directions(stamp_ns, frame, {}, str(error))
    vectors: dict[int, Vector] = {}
    repeated, faults = set(), ""
    for x, y, z, id_ in points:
        length = norm((x, y, z))
        if not (1e-9 < length < 1e9 and 0 <= id_ < 2**32):
            faults = f"the direction of marker {id_} is zero or not finite, or the id is invalid"
        elif id_ in vectors:
            repeated.add(int(id_))
            faults = f"marker {id_} is there twice, so neither is used"
        else:
            vectors[int(id_)] = scaled((x, y, z), 1.0 / length)
    for id_ in repeated:
        del vectors[id_]
    return Directions(stamp_ns, frame, vectors, faults)


def pack_directions(directions: Directions) -> bytes:
    """Return the data of a PointCloud2 with DIRECTION_FIELDS."""
    return b"".join(DIRECTION_LAYOUT.pack(*ray, id_) for id_, ray in directions.vectors.items())


def _points(cloud: Any) -> list[tuple[Any, ...]]:
    width, height, step = cloud.width, cloud.height, cloud.point_step
    if width * height > MAX_MARKERS:
        raise InputError(f"it has {width * height} points; the limit is {MAX_MARKERS} markers")
    fields = tuple([(field.name, field.offset, field.datatype) for field in cloud.fields])
    layout, in_order = _layout(fields, bool(cloud.is_bigendian))
    row_step = max(cloud.row_step, width * step)
    if step < layout.size or len(cloud.data) < (height - 1) * row_step + width * step:
        raise InputError("its data is shorter than its size and fields say")
    data = bytes(cloud.data)
    return [
        in_order(layout.unpack_from(data, start))
        for row in range(0, height * row_step, row_step)
        for start in range(row, row + width * step, step)
    ]


@lru_cache(maxsize=8)
def _layout(
    fields: tuple[tuple[str, int, int], ...], big_endian: bool
) -> tuple[struct.Struct, Any]:
    """Return how to unpack a point, and how to pick x, y, z and id from the result."""
    wanted = [name for name, _, _ in DIRECTION_FIELDS]
    found = sorted((offset, name, code) for name, offset, code in fields if name in wanted)
    names = [name for _, name, _ in found]
    if sorted(names) != sorted(wanted):
        raise InputError(f"it needs the fields x, y, z and id, and has {[f[0] for f in fields]}")
    text = ">" if big_endian else "<"
    for offset, name, code in found:
        padding = offset - struct.calcsize(text)
        if padding < 0 or not 1 <= code <= 8:
            raise InputError(f"its field {name} overlaps another or has an unknown type")
        text += f"{padding}x{'bBhHiIfd'[code - 1]}"
    return struct.Struct(text), itemgetter(*map(names.index, wanted))
