"""Deserialises a bag's messages, by the standard definitions of their types."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from ..messages import cdr, clouds, records
from ..messages.poses import POSE_TYPES
from ..sensors.catalogue import SENSORS

IMU_TYPE, TF_TYPE = "sensor_msgs/msg/Imu", "tf2_msgs/msg/TFMessage"
OLD_TF_TYPE, CLOUD_TYPE = "tf/msg/tfMessage", "sensor_msgs/msg/PointCloud2"

# type: (how to read its bytes, how to read the message object)
READERS: dict[str, tuple[Callable[[bytes], Any], Callable[[Any], Any]]] = {
    TF_TYPE: (cdr.read_transforms, records.read_transforms),
    CLOUD_TYPE: (cdr.read_directions, clouds.read_directions),
}
# A type that may also bring a position is left as a message, which a sensor's input takes too.
READERS |= {
    name: readers
    for sensor in SENSORS
    for name, readers in sensor.types.items()
    if readers and name not in POSE_TYPES
}
# The layouts of the types from outside ROS's common set, so that none need be installed.
OTHER_TYPES = {
    TF_TYPE: "geometry_msgs/TransformStamped[] transforms",
    "apriltag_msgs/msg/Point": "float64 x\nfloat64 y",
    "apriltag_msgs/msg/AprilTagDetection": "string family\nint32 id\nint32 hamming\n"
    "float32 goodness\nfloat32 decision_margin\nPoint centre\nPoint[4] corners\n"
    "float64[9] homography",
    "apriltag_msgs/msg/AprilTagDetectionArray": "std_msgs/Header header\n"
    "AprilTagDetection[] detections",
    "mocap4r2_msgs/msg/Marker": "int8 id_type\nint32 marker_index\nstring marker_name\n"
    "geometry_msgs/Point translation",
    "mocap4r2_msgs/msg/RigidBody": "string rigid_body_name\nMarker[] markers\n"
    "geometry_msgs/Pose pose",
    "mocap4r2_msgs/msg/RigidBodies": "std_msgs/Header header\nuint32 frame_number\n"
    "RigidBody[] rigidbodies",
}


def type_store(ros1: bool = False) -> Any:
    """Return rosbags' standard types, and those of OTHER_TYPES. It takes a tenth of a second."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    for name, definition in OTHER_TYPES.items():
        if name not in store.fielddefs:
            store.register(get_types_from_msg(definition, name))
    return store


class Decoder:
    """Gives an ImuSample, a StampedVector, Directions or a list of Transform; else the message."""

    def __init__(self, ros1: bool) -> None:
        self._ros1 = ros1

    @cached_property
    def _deserialize(self) -> Any:
        store = type_store(self._ros1)
        return store.deserialize_ros1 if self._ros1 else store.deserialize_cdr

    def decode(self, data: bytes, type_name: str, arrival_ns: int) -> Any:
        if not self._ros1:
            try:
                if type_name == IMU_TYPE:
                    return cdr.read_imu(data, arrival_ns)
                if type_name in READERS:
                    return READERS[type_name][0](data)
            except cdr.Unexpected:
                pass
        type_name = TF_TYPE if type_name == OLD_TF_TYPE else type_name
        message = self._deserialize(data, type_name)
        if type_name == IMU_TYPE:
            return records.read_imu(message, arrival_ns)
        return READERS[type_name][1](message) if type_name in READERS else message
