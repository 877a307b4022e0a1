"""Simulated events as ROS messages, for rclpy and for rosbags alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry.so3 import Floats
from ..messages.clouds import pack_directions
from ..messages.records import SECOND, Transform
from . import sensors
from .sensors import Event

TYPES = {
    sensors.IMU: "sensor_msgs/msg/Imu",
    sensors.TF: "tf2_msgs/msg/TFMessage",
    sensors.TF_STATIC: "tf2_msgs/msg/TFMessage",
    sensors.IMAGE: "sensor_msgs/msg/Image",
    sensors.CAMERA_INFO: "sensor_msgs/msg/CameraInfo",
    sensors.LINE_OF_SIGHT: "sensor_msgs/msg/PointCloud2",
    sensors.MAGNETOMETER: "sensor_msgs/msg/MagneticField",
    sensors.ODOMETRY: "nav_msgs/msg/Odometry",
}


class MessageBuilder:
    """`make(type_name, **fields)` constructs a message; its arrays are given as NumPy's."""

    def __init__(self, make: Callable[..., Any]) -> None:
        self._make = make

    def build(self, event: Event) -> Any:
        fields = {
            sensors.IMU: self._imu,
            sensors.IMAGE: self._image,
            sensors.CAMERA_INFO: self._camera_info,
            sensors.LINE_OF_SIGHT: self._cloud,
            sensors.MAGNETOMETER: self._field,
        }.get(event.topic)
        if event.topic == sensors.ODOMETRY:
            return self._odometry(event.data)
        if fields is None:
            transforms = [self._transform(transform) for transform in event.data]
            return self._make(TYPES[event.topic], transforms=transforms)
        header = self.header(event.data.stamp_ns, event.data.frame)
        return self._make(TYPES[event.topic], header=header, **fields(event.data))

    def header(self, stamp_ns: int, frame: str) -> Any:
        seconds, rest = divmod(stamp_ns, SECOND)
        stamp = self._make("builtin_interfaces/msg/Time", sec=seconds, nanosec=rest)
        return self._make("std_msgs/msg/Header", stamp=stamp, frame_id=frame)

    def geometry(self, name: str, values: Floats) -> Any:
        """Return a Vector3, Point or Quaternion."""
        return self._make(f"geometry_msgs/msg/{name}", **dict(zip("xyzw", map(float, values))))

    def _transform(self, transform: Transform) -> Any:
        return self._make(
            "geometry_msgs/msg/TransformStamped",
            header=self.header(transform.stamp_ns, transform.parent),
            child_frame_id=transform.child,
            transform=self._make(
                "geometry_msgs/msg/Transform",
                translation=self.geometry("Vector3", transform.translation),
                rotation=self.geometry("Quaternion", transform.quat_xyzw),
            ),
        )

    def _imu(self, sample: Any) -> dict[str, Any]:
        def covariance(missing: bool) -> Any:
            return np.array([-1.0 if missing else 0.0] + [0.0] * 8)

        return {
            "orientation": self.geometry("Quaternion", (0.0, 0.0, 0.0, 1.0)),
            "orientation_covariance": covariance(True),
            "angular_velocity": self.geometry("Vector3", sample.gyro),
            "angular_velocity_covariance": covariance(sample.gyro_disowned),
            "linear_acceleration": self.geometry("Vector3", sample.acceleration),
            "linear_acceleration_covariance": covariance(sample.acceleration_disowned),
        }

    def _odometry(self, sample: Any) -> Any:
        def part(name: str, **fields: Any) -> Any:
            inner = {name.lower(): self._make(f"geometry_msgs/msg/{name}", **fields)}
            return self._make(
                f"geometry_msgs/msg/{name}WithCovariance", **inner, covariance=np.zeros(36)
            )

        (position, quat), twist = sample.pose, sample.twist
        return self._make(
            TYPES[sensors.ODOMETRY],
            header=self.header(sample.stamp_ns, sensors.ODOM_FRAME),
            child_frame_id=sample.frame,
            pose=part(
                "Pose",
                position=self.geometry("Point", position),
                orientation=self.geometry("Quaternion", quat),
            ),
            twist=part(
                "Twist",
                linear=self.geometry("Vector3", twist[:3]),
                angular=self.geometry("Vector3", twist[3:]),
            ),
        )

    def _field(self, sample: Any) -> dict[str, Any]:
        field = self.geometry("Vector3", sample.vector)
        return {"magnetic_field": field, "magnetic_field_covariance": np.zeros(9)}

    def _image(self, picture: Any) -> dict[str, Any]:
        height, width = picture.content.shape
        layout = {"height": height, "width": width, "step": width, "is_bigendian": 0}
        return {**layout, "encoding": "mono8", "data": picture.content.ravel()}

    def _camera_info(self, picture: Any) -> dict[str, Any]:
        camera = picture.content
        whole = dict.fromkeys(("x_offset", "y_offset", "height", "width"), 0)
        return {
            "width": camera.size[0],
            "height": camera.size[1],
            "distortion_model": camera.model,
            "d": np.array(camera.distortion),
            "k": np.array(camera.K),
            "r": np.eye(3).ravel(),
            "p": np.column_stack([np.reshape(camera.K, (3, 3)), np.zeros(3)]).ravel(),
            "binning_x": 0,
            "binning_y": 0,
            "roi": self._make("sensor_msgs/msg/RegionOfInterest", do_rectify=False, **whole),
        }

    def _cloud(self, directions: Any) -> dict[str, Any]:
        cloud = pack_directions(directions)
        return {
            "height": 1,
            "width": len(directions.vectors),
            "fields": [
                self._make(
                    "sensor_msgs/msg/PointField", name=name, offset=at, datatype=code, count=1
                )
                for name, at, code in cloud.fields
            ],
            "is_bigendian": False,
            "point_step": cloud.point_step,
            "row_step": cloud.row_step,
            "data": np.frombuffer(cloud.data, np.uint8),
            "is_dense": True,
        }
