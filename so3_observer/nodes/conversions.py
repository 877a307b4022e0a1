"""From the stages' outputs to ROS messages. Messages are reused, since building one is slow."""

from array import array
from typing import Any

from geometry_msgs.msg import Vector3Stamped
from sensor_msgs.msg import PointCloud2, PointField

from ..geometry.so3 import Floats
from ..sensors.messages import (
    DIRECTION_FIELDS,
    DIRECTION_LAYOUT,
    SECOND,
    Directions,
    ImuSample,
    StampedVector,
    pack_directions,
    read_imu,
)
from .base import BaseNode


def set_header(header: Any, stamp_ns: int, frame: str) -> None:
    seconds, header.stamp.nanosec = divmod(stamp_ns, SECOND)
    header.stamp.sec = min(max(seconds, -(2**31)), 2**31 - 1)
    header.frame_id = frame


def set_vector(message: Any, vector: Floats) -> None:
    message.x, message.y, message.z = vector


def set_quaternion(message: Any, quat_xyzw: Floats) -> None:
    message.x, message.y, message.z, message.w = quat_xyzw


def imu_sample(node: BaseNode, message: Any) -> ImuSample:
    by_arrival = node.settings.imu_stamps == "arrival"
    return read_imu(message, node.get_clock().now().nanoseconds if by_arrival else 0)


class VectorPublisher:
    def __init__(self, node: BaseNode, topic: str) -> None:
        self._publisher = node.advertise(Vector3Stamped, topic)
        self._message = Vector3Stamped()

    def publish(self, vector: StampedVector) -> None:
        if self._publisher.get_subscription_count():
            set_header(self._message.header, vector.stamp_ns, vector.frame)
            set_vector(self._message.vector, vector.vector)
            self._publisher.publish(self._message)


class DirectionsPublisher:
    def __init__(self, node: BaseNode, topic: str) -> None:
        self._publisher = node.advertise(PointCloud2, topic)
        fields = [
            PointField(name=name, offset=offset, datatype=code, count=1)
            for name, offset, code in DIRECTION_FIELDS
        ]
        self._message = PointCloud2(
            height=1, fields=fields, point_step=DIRECTION_LAYOUT.size, is_dense=True
        )

    def publish(self, directions: Directions) -> None:
        if self._publisher.get_subscription_count():
            message = self._message
            set_header(message.header, directions.stamp_ns, directions.frame)
            message.data = array("B", pack_directions(directions))
            message.width, message.row_step = len(directions.vectors), len(message.data)
            self._publisher.publish(message)
