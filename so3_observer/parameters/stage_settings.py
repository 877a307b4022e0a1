"""The reference stage's and the observer's parameters, and those of all four stages by name.

A name means the same in every stage that has it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from ..errors import InputError
from ..geometry import so3
from .camera_chain import ChainEntry, read_chain_entry
from .definition import Settings, Spec, parameter
from .filter_settings import FilterSettings
from .input_settings import (
    CameraFrameSettings,
    GravitySettings,
    ImuFrameSettings,
    ImuSettings,
    MarkerSettings,
)

OFFSET_LIMITS = (-4e9, 4e9)
Floats = tuple[float, ...]
Group = TypeVar("Group", bound=Settings)

CAMERAS = "cameras."
PER_CAMERA = (
    "image_topic",
    "camera_info_topic",
    "detections_topic",
    "image_transport",
    "calibration_file",
    "calibration_camera",
    "rectified",
    "detections_rectified",
    "scale_calibration",
    "camera_rotation_xyzw",
    "camera_rotation_sigma",
    "camera_position",
    "camera_time_offset",
    "camera_readout_time",
    "camera_focal_scale",
    "lever_arm",
)
"""These may also be given for one camera, as `cameras.<its optical frame>.<name>`."""


@dataclass(frozen=True)
class ReferenceSettings(ImuFrameSettings, CameraFrameSettings):
    """The reference stage. The observer has these too, to place and score its estimate."""

    world_frame: str = parameter("world", "The frame of the positions and of the attitude.")
    position_source: str = parameter(
        "auto",
        "`external` takes positions from TF or `pose_topic`; `markers` estimates them from the map "
        "alone; `auto` takes external ones while they come, and else the markers.",
        choices=("auto", "external", "markers"),
    )
    tf_topic: str = parameter("/tf", "The TF topic; the static one is this with `_static`.")
    odom_frame: str = parameter(
        "",
        "If set, /tf gets the correction from `world_frame` to this frame, as in REP 105. With no "
        "`odometry_topic`, TF from this frame is the odometry.",
    )
    base_frame: str = parameter(
        "", "The frame that `pose`, `odometry` and /tf report; empty means the IMU's."
    )
    estimate_frame: str = parameter(
        "", "Our frame on /tf; empty means `so3_estimate` under the node's namespace."
    )
    publish_bias_frame: bool = parameter(
        True, "Publish `<estimate_frame>_bias`, whose translation is the bias."
    )
    world_up: str = parameter(
        "+z",
        "The axis of `world_frame` that points up.",
        choices=("+z", "+y", "-z", "-y", "+x", "-x"),
    )
    position_unit: str = parameter(
        "m",
        "Unit of the pose topics, and of transforms whose parent is `world_frame`.",
        choices=("m", "cm", "mm"),
    )
    marker_frame_prefix: str = parameter("marker_", "A marker's frame is this and its id.")
    marker_map: str = parameter("", "A YAML file of fixed markers, which goes before TF.")
    update_map: bool = parameter(
        False,
        "Add new markers to the map, and place moved ones again, [as the rig goes](mapping.md).",
    )
    map_output: str = parameter(
        "",
        "Where the node saves that map, at shutdown and on `~/save_map`; it may be `marker_map`.",
    )
    marker_axes: str = parameter(
        "x,y,z",
        "Which of the map's marker axes point right, up and out of the face; `-x,-y,z` is half a "
        "turn. `check` finds it.",
    )
    pose_topic: str = parameter(
        "",
        "The robot's [position](rig.md#positions), in place of TF.",
    )
    gnss_origin: Floats = parameter(
        (),
        "Latitude and longitude in degrees, and height in metres, of the world's origin, for a "
        "NavSatFix on `pose_topic`.",
        lengths=(0, 3),
    )
    marker_pose_topics: tuple[str, ...] = parameter((), "The same for markers, each as `id=topic`.")
    body_frame: str = parameter(
        "", "The tracked frame: what `pose_topic` locates, or a TF frame not linked to the camera."
    )
    lever_arm: Floats = parameter(
        (0.0, 0.0, 0.0),
        "From the tracked point to the camera, where TF does not say: in the body's axes, or the "
        "IMU's if the body has no attitude.",
        "m",
        lengths=(3,),
        limits=(-100.0, 100.0),
    )
    imu_lever_arm: Floats = parameter(
        (),
        "The same to the IMU; empty means at the camera.",
        "m",
        lengths=(0, 3),
        limits=(-100.0, 100.0),
    )
    imu_time_offset: float = parameter(0.0, "Added to the IMU's stamps.", "s", limits=OFFSET_LIMITS)
    camera_time_offset: float = parameter(
        0.0, "Added to the camera's stamps; negative if they are late.", "s", limits=OFFSET_LIMITS
    )
    mocap_time_offset: float = parameter(
        0.0, "Added to the stamps of TF and of the pose topics.", "s", limits=OFFSET_LIMITS
    )
    pose_time_offset: float = parameter(
        0.0, "Added further to the stamps of `pose_topic` alone.", "s", limits=OFFSET_LIMITS
    )
    max_wait: float = parameter(
        0.5, "How long an image waits for positions that come later.", "s", limits=(0.0, 2.5)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.world_frame.strip("/"):
            raise InputError("world_frame must not be empty")
        self.pose_sources()
        self.marker_axes_rows()
        self.chain_entry("")
        if self.gnss_origin and not (
            abs(self.gnss_origin[0]) <= 90 and abs(self.gnss_origin[1]) <= 360
        ):
            raise InputError(f"gnss_origin is latitude, longitude, height, not {self.gnss_origin}")

    def marker_axes_rows(self) -> list[so3.Vector]:
        """Return our marker axes, each in the map's marker axes."""
        units = dict(zip("xyz", so3.matrix(so3.IDENTITY)))
        units |= {f"-{name}": so3.scaled(unit, -1.0) for name, unit in units.items()}
        words = [word.strip().lstrip("+") for word in self.marker_axes.lower().split(",")]
        rows = [units[word] for word in words if word in units]
        if not (len(words) == len(rows) == 3 and so3.cross(rows[0], rows[1]) == rows[2]):
            raise InputError(
                f"marker_axes takes right-handed axes such as -x,-y,z, not {self.marker_axes!r}"
            )
        return rows

    def of_camera(self, frame: str, name: str) -> Any:
        """Return a parameter's value for the camera with that frame."""
        return self.cameras.get(frame.lstrip("/"), {}).get(name, getattr(self, name))

    def camera_offset(self, frame: str) -> float:
        return self.of_camera(frame, "camera_time_offset") or self.chain_entry(frame).time_offset

    def chain_entry(self, frame: str) -> ChainEntry:
        """Return what that camera's calibration file says of the rig, if it is Kalibr's."""
        return self._chain_entries.get(frame.lstrip("/")) or self._chain_entries[""]

    @cached_property
    def _chain_entries(self) -> dict[str, ChainEntry]:
        return {
            frame: read_chain_entry(path, self.of_camera(frame, "calibration_camera"))
            if (path := self.of_camera(frame, "calibration_file"))
            else ChainEntry()
            for frame in ("", *self.cameras)
        }

    def pose_sources(self) -> dict[str, int | None]:
        """Return each pose topic with its marker's id, or None for the robot."""
        sources: dict[str, int | None] = {self.pose_topic: None} if self.pose_topic else {}
        for entry in filter(None, self.marker_pose_topics):
            id_, _, topic = (part.strip() for part in entry.partition("="))
            if not (id_.isdecimal() and topic):
                raise InputError(f"marker_pose_topics takes entries like 7=/pose, not {entry!r}")
            sources[topic] = int(id_)
        return sources


@dataclass(frozen=True)
class ObserverSettings(ReferenceSettings, ImuSettings, FilterSettings):
    """The observer stage."""

    camera_rotation_xyzw: Floats = parameter(
        (), "Rotation from the optical frame to the IMU's; empty takes it from TF.", lengths=(0, 4)
    )
    camera_position: Floats = parameter(
        (),
        "The camera's position in the IMU's frame; empty takes it from TF.",
        "m",
        lengths=(0, 3),
        limits=(-100.0, 100.0),
    )
    camera_readout_time: float = parameter(
        0.0,
        "From the first row's exposure to the last's; the stamp is the middle row's. 0 is a global "
        "shutter, and a negative time a picture that is turned upside down.",
        "s",
        limits=(-0.2, 0.2),
    )
    camera_focal_scale: float = parameter(
        1.0, "The true focal length over the calibrated one.", limits=(0.5, 2.0)
    )
    odometry_topic: str = parameter(
        "",
        "The wheels' [odometry](wheels.md): Odometry, TwistStamped or TwistWithCovarianceStamped.",
    )
    transform_tolerance: float = parameter(
        0.1,
        "How far ahead that correction is dated, as in AMCL.",
        "s",
        limits=(0.0, 10.0),
        live=True,
    )
    gyro_matrix: Floats = parameter(
        (),
        "3 x 3 by rows: the true rate is this times the gyro's. `calibrate` finds it.",
        lengths=(0, 9),
        limits=(-100.0, 100.0),
    )
    use_magnetometer: bool = parameter(False, "Take the heading from the magnetic field too.")
    magnetometer_topic: str = parameter("imu/mag", "MagneticField, in any unit.")
    hard_iron: Floats = parameter(
        (0.0, 0.0, 0.0), "Taken from each magnetometer sample, in its unit.", lengths=(3,)
    )
    soft_iron: Floats = parameter(
        (), "3 x 3 by rows, applied after `hard_iron`.", lengths=(0, 9), limits=(-100.0, 100.0)
    )
    initial_attitude_xyzw: Floats = parameter(
        (), "The first attitude; empty takes it from the first directions.", lengths=(0, 4)
    )
    initial_bias: Floats = parameter(
        (0.0, 0.0, 0.0), "The first gyro bias.", "rad/s", lengths=(3,), limits=(-10.0, 10.0)
    )
    artificial_bias: Floats = parameter(
        (0.0, 0.0, 0.0),
        "Added to the gyro, as in the paper's experiment.",
        "rad/s",
        lengths=(3,),
        limits=(-10.0, 10.0),
    )
    bias_bound: float = parameter(
        0.5,
        "B_gamma of Theorem 1: the largest bias expected.",
        "rad/s",
        limits=(0.0, 10.0),
        live=True,
    )
    gyro_range: float = parameter(
        0.0, "The gyro's full scale; 0 detects clipping.", "rad/s", limits=(0.0, 1e3)
    )
    max_camera_delay: float = parameter(
        1.0, "How far camera stamps may be from the newest IMU stamp.", "s", limits=(0.01, 3.5)
    )
    truth_frame: str = parameter("", "A TF frame with the IMU's true attitude, for scoring only.")
    tf_rate: float = parameter(
        100.0, "The highest rate on /tf; 0 publishes nothing there.", "Hz", limits=(0.0, 1e4)
    )
    new_marker_size: float = parameter(
        0.0,
        "The side of the markers that `update_map` adds; 0 means the map's commonest, or with no "
        "map what `markers` prints.",
        "m",
        limits=(0.0, 10.0),
    )
    bias_file: str = parameter("", "Where the node keeps the bias between runs; replay ignores it.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("camera_rotation_xyzw", "initial_attitude_xyzw"):
            quat = getattr(self, name)
            if quat and not so3.is_unit(quat):
                raise InputError(f"{name} must be a unit quaternion, not {list(quat)}")
        for name in ("gyro_matrix", "soft_iron"):
            rows = getattr(self, name)
            if rows and abs(so3.dot(rows[:3], so3.cross(rows[3:6], rows[6:]))) < 1e-9:
                raise InputError(f"{name} has no inverse, so it would lose an axis")
        for frame in self.cameras:
            self.for_camera(frame)
        if self.update_map and not (self.use_gravity and self.smooth_gravity):
            raise InputError("update_map needs the accelerometer: use_gravity and smooth_gravity")


STAGE_SETTINGS: dict[str, type[Settings]] = {
    "marker": MarkerSettings,
    "gravity": GravitySettings,
    "reference": ReferenceSettings,
    "observer": ObserverSettings,
}
SPECS: dict[str, Spec] = {
    name: spec for group in STAGE_SETTINGS.values() for name, spec in group.specs().items()
}

PAPER: dict[str, Any] = {
    "gain_mode": "constant",
    "k_r": 2.53,
    "k_gamma": 1.65,
    "marker_weight": 1.0,
    "gravity_weight": 2.0,
    "compensate_delay": False,
    "compensate_acceleration": False,
    "smooth_gravity": False,
    "fast_start": False,
    "reject_outliers": False,
    "reinitialize": False,
}
"""The paper's observer with nothing added, as config/paper.yaml has it."""


def select(group: type[Group], values: Mapping[str, Any]) -> Group:
    """Return one stage's settings from the values of all."""
    given = {name: values[name] for name in group.specs() if name in values}
    if issubclass(group, CameraFrameSettings):
        cameras: dict[str, dict[str, Any]] = {}
        for key, value in values.items():
            if place := camera_parameter(key):
                cameras.setdefault(place[0], {})[place[1]] = value
        given["cameras"] = cameras
    return group(**given)


def camera_parameter(key: str) -> tuple[str, str] | None:
    """Return the frame and the name in `cameras.<frame>.<name>`; None for any other key."""
    if not key.startswith(CAMERAS):
        return None
    frame, _, name = key.removeprefix(CAMERAS).rpartition(".")
    if not frame or name not in PER_CAMERA:
        raise InputError(
            f"there is no parameter {key!r}: under cameras come a camera's optical frame, and "
            f"under that {', '.join(PER_CAMERA)}"
        )
    return frame.lstrip("/"), name
