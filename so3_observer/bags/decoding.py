"""Deserialises a bag's messages with rosbags, by the standard definitions of their types."""

from functools import cached_property
from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ..sensors.messages import SECOND, ImuSample, Transform, read_cloud

IMU_TYPE, TF_TYPE = "sensor_msgs/msg/Imu", "tf2_msgs/msg/TFMessage"
OLD_TF_TYPE, CLOUD_TYPE = "tf/msg/tfMessage", "sensor_msgs/msg/PointCloud2"

# Imu, TFMessage and PointCloud2 with the same bytes and less nesting, which decode faster.
FLAT_TYPES = {
    "flat/msg/Imu": "{header}\nfloat64[37] values",
    "flat/msg/Transform": "{header}\nstring child\nfloat64[7] values",
    "flat/msg/Transforms": "flat/Transform[] transforms",
    "flat/msg/Field": "string name\nuint32 offset\nuint8 datatype\nuint32 count",
    "flat/msg/Cloud": "{header}\nuint32 height\nuint32 width\nflat/Field[] fields\n"
    "bool is_bigendian\nuint32 point_step\nuint32 row_step\nuint8[] data\nbool is_dense",
}
FLAT_HEADER = "int32 sec\nuint32 nanosec\nstring frame"


class Decoder:
    """Gives an ImuSample, a list of Transform, or Directions; and any other message as it is."""

    def __init__(self, ros1: bool) -> None:
        self._ros1 = ros1
        store = get_typestore(Stores.EMPTY)
        header = f"uint32 seq\n{FLAT_HEADER}" if ros1 else FLAT_HEADER
        for name, definition in FLAT_TYPES.items():
            store.register(get_types_from_msg(definition.format(header=header), name))
        self._deserialize = store.deserialize_ros1 if ros1 else store.deserialize_cdr

    @cached_property
    def _deserialize_standard(self) -> Any:
        """Made on first use, since loading all the standard types takes a tenth of a second."""
        store = get_typestore(Stores.ROS1_NOETIC if self._ros1 else Stores.ROS2_HUMBLE)
        return store.deserialize_ros1 if self._ros1 else store.deserialize_cdr

    def decode(self, data: bytes, type_name: str, arrival_ns: int) -> Any:
        if type_name == IMU_TYPE:
            imu = self._deserialize(data, "flat/msg/Imu")
            # These are the orientation, the rate and the acceleration, each with 9 covariances.
            values = imu.values.tolist()
            gyro, acceleration = tuple(values[13:16]), tuple(values[25:28])
            disowned = values[16] == -1.0, values[28] == -1.0
            stamp_ns = imu.sec * SECOND + imu.nanosec
            return ImuSample(stamp_ns, imu.frame, gyro, acceleration, *disowned, arrival_ns)
        if type_name in (TF_TYPE, OLD_TF_TYPE):
            transforms = []
            for item in self._deserialize(data, "flat/msg/Transforms").transforms:
                pose, stamp_ns = tuple(item.values.tolist()), item.sec * SECOND + item.nanosec
                transforms.append(Transform(stamp_ns, item.frame, item.child, pose[:3], pose[3:]))
            return transforms
        if type_name == CLOUD_TYPE:
            cloud = self._deserialize(data, "flat/msg/Cloud")
            return read_cloud(cloud, cloud.sec * SECOND + cloud.nanosec, cloud.frame)
        return self._deserialize_standard(data, type_name)
