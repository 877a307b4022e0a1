"""The parameters of the IMU and the cameras, and so of the gravity and the marker stage."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import InputError
from .definition import Settings, parameter


@dataclass(frozen=True)
class ImuSettings(Settings):
    imu_topic: str = parameter("imu/data_raw", "The IMU's topic.")
    acceleration_topic: str = parameter(
        "",
        "An Imu topic with the accelerations, if `imu_topic` has only the rates. Empty means "
        "`accel/sample` beside a RealSense's `gyro/sample`, and else `imu_topic`.",
    )
    gyro_unit: str = parameter("rad/s", "Unit of the IMU's rates.", choices=("rad/s", "deg/s"))
    acceleration_unit: str = parameter(
        "m/s^2", "Unit of the IMU's accelerations.", choices=("m/s^2", "g")
    )
    invert_acceleration: bool = parameter(
        False, "For a driver that reads -g along up at rest, against REP 145."
    )
    use_gravity: bool = parameter(True, "Turn off if the driver removes gravity.")
    imu_stamps: str = parameter(
        "header",
        "`arrival` takes the time of reception, for a driver with no usable stamps.",
        choices=("header", "arrival"),
    )

    def force_topic(self) -> str:
        return self.acceleration_topic or self.imu_topic.replace("gyro/sample", "accel/sample")


@dataclass(frozen=True)
class ImuFrameSettings(Settings):
    imu_frame: str = parameter("", "The IMU's frame; empty takes it from the messages.")


@dataclass(frozen=True)
class CameraFrameSettings(Settings):
    camera_frame: str = parameter(
        "", "The camera's optical frame; empty takes it from the messages."
    )
    line_of_sight_topic: str = parameter("line_of_sight", "The topic of the lines of sight.")
    calibration_file: str = parameter(
        "", "A [calibration file](rig.md#calibration-files), used in place of CameraInfo."
    )
    calibration_camera: str = parameter("cam0", "Which camera of a file that has several.")
    cameras: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def for_camera(self, frame: str) -> Any:
        """Return these settings with one camera's own values in place."""
        own = {name: value for name, value in self.cameras[frame].items() if name in self.specs()}
        return replace(self, **own, camera_frame=frame, cameras={})


@dataclass(frozen=True)
class GravitySettings(ImuSettings, ImuFrameSettings):
    """The gravity stage."""


@dataclass(frozen=True)
class MarkerSettings(CameraFrameSettings):
    """The marker stage."""

    detect_markers: bool = parameter(True, "Turn off if another detector gives the lines of sight.")
    image_topic: str = parameter(
        "camera/image_raw", "The camera's topic; for several cameras, theirs with commas between."
    )
    camera_number: int = parameter(
        0, "Which of several cameras a marker node serves, from 1; 0 means all.", limits=(0, 16)
    )
    camera_info_topic: str = parameter(
        "", "The CameraInfo topic; empty means `camera_info` beside the image."
    )
    detections_topic: str = parameter(
        "", "AprilTagDetectionArray from apriltag_ros, in place of the images and our detector."
    )
    image_transport: str = parameter(
        "auto",
        "`auto` takes `<image_topic>/compressed` when nobody publishes raw images.",
        choices=("auto", "raw", "compressed"),
    )
    dictionary: str = parameter(
        "DICT_6X6_250", "Any predefined OpenCV dictionary, or an AprilTag 3 family."
    )
    detector: str = parameter(
        "auto",
        "`apriltag` is AprilTag 3, from the pip package pyapriltags; `auto` takes it for the "
        "families that OpenCV lacks.",
        choices=("auto", "opencv", "apriltag"),
    )
    border_bits: int = parameter(1, "Width of the black border; Kalibr's is 2.", limits=(1, 4))
    rectified: bool = parameter(
        False, "The images are rectified: use P and R. A topic named `image_rect` implies it."
    )
    detections_rectified: bool = parameter(
        True, "The pixels on `detections_topic` are those of the rectified image."
    )
    scale_calibration: bool = parameter(
        False, "The images are a resized copy of what was calibrated."
    )
    track_markers: bool = parameter(
        True, "Follow markers in windows; off searches all of every image."
    )

    def info_topic(self) -> str:
        folder, slash, _ = self.image_topic.removesuffix("/compressed").rpartition("/")
        return self.camera_info_topic or f"{folder}{slash}camera_info"

    def each_camera(self) -> list["MarkerSettings"]:
        """Return the settings of each marker node. Of several, each has its `camera_number`."""
        cameras = self._cameras()
        if self.camera_number > len(cameras):
            raise InputError(f"camera_number is {self.camera_number}, of {len(cameras)} camera(s)")
        if len(cameras) > 1:
            cameras = [replace(item, camera_number=n) for n, item in enumerate(cameras, 1)]
        return cameras[self.camera_number - 1 :][:1] if self.camera_number else cameras

    def _cameras(self) -> list["MarkerSettings"]:
        named = [
            self.for_camera(frame)
            for frame, own in self.cameras.items()
            if {"image_topic", "detections_topic"} & set(own)
        ]
        topics = [topic.strip() for topic in self.image_topic.split(",")]
        if named or len(topics) == 1:
            return named or [self]
        for name in ("camera_frame", "camera_info_topic", "calibration_file"):
            if getattr(self, name):
                raise InputError(f"with several cameras, give {name} for each under `cameras`")
        return [replace(self, image_topic=topic) for topic in topics]
