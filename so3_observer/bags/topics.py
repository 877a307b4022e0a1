"""Chooses what each topic of a bag is for.

Streams of different devices are never paired unasked.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

from ..errors import InputError
from ..frames.intake import ODOM_FRAMES
from ..health import listed
from ..messages.poses import GNSS_TYPE, POSE_TYPES
from ..messages.records import DETECTIONS_TYPE
from ..parameters.stage_settings import SPECS, MarkerSettings, ObserverSettings, select
from ..sensors.catalogue import SENSORS
from .decoding import CLOUD_TYPE, IMU_TYPE, TF_TYPE
from .reader import Bag

RAW_TYPE, COMPRESSED_TYPE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
GUESS_TYPE = "geometry_msgs/msg/PoseWithCovarianceStamped"
INFO_TYPE = "sensor_msgs/msg/CameraInfo"
VIDEO_TYPES = {
    "FFMPEGPacket": "ffmpeg",
    "CompressedVideo": "foxglove",
    "Packet": "theora",
}
"""Pictures that cannot be decoded here, and the image_transport plugin that can."""

OWN_IMAGES_AND_CLOUDS = ("/debug_image", "/reference_directions")
GLANCE = 50  # messages that show what a topic holds


class Topics:
    """`roles` says what each chosen topic is for, and `parameters` names them."""

    def __init__(
        self, bag: Bag, parameters: Mapping[str, Any], detect: bool = False, needs_imu: bool = True
    ) -> None:
        self.bag = bag
        self.parameters = dict(parameters)
        self.roles: dict[str, str] = {}
        self.marker_ids: dict[str, int | None] = {}  # of each pose topic
        self.cameras: list[MarkerSettings] = []  # with their topics as the bag names them
        self._imu = ""
        settings = select(ObserverSettings, parameters)
        if not any(topic.count for topic in bag.topics.values()):
            raise InputError(f"{bag.path} holds no messages")
        if not self._choose_imu(settings) and needs_imu:
            raise InputError(f"{bag.path} has no Imu messages; it has {self._contents()}")
        self._choose_cameras(select(MarkerSettings, parameters), detect)
        self._choose_tf(settings)
        self._choose_sensors(settings)
        self._choose_poses(settings)

    def unused(self) -> dict[str, str]:
        """Return the topics that an optional sensor could take, each with how to use it."""
        return {
            topic: f"{sensor.name}: {sensor.how_to_use.format(topic)}"
            for sensor in SENSORS
            if sensor.name not in self.roles.values()
            for topic in self.of_type(*sensor.types)
            if topic not in self.roles and not self._is_ours(topic) and "cmd" not in topic
        }

    def of_type(self, *types: str) -> list[str]:
        return [
            name
            for name, topic in sorted(self.bag.topics.items())
            if topic.type in types and topic.count and not name.endswith(OWN_IMAGES_AND_CLOUDS)
        ]

    def _choose_imu(self, settings: ObserverSettings) -> bool:
        imus = self.of_type(IMU_TYPE)
        if (
            len(imus) > 1
            and not self._given("imu_topic")
            and not self._named(settings.imu_topic, (IMU_TYPE,))
        ):
            gyros = [name for name in imus if self._lacks(name, "acceleration")]
            forces = [name for name in imus if self._lacks(name, "gyro")]
            if (
                len(imus) == 2
                and len(gyros) == len(forces) == 1
                and _root(*gyros) == _root(*forces)
            ):
                self.parameters |= {"imu_topic": gyros[0], "acceleration_topic": forces[0]}
                settings = select(ObserverSettings, self.parameters)
        self._imu = self._choose("imu", "imu_topic", settings.imu_topic, (IMU_TYPE,))
        force = select(ObserverSettings, self.parameters).force_topic()
        if self._imu and force != self._imu:
            found = self._named(force, (IMU_TYPE,))
            if not found:
                raise InputError(
                    f"the bag has no accelerations on {force}; it has {self._contents()}"
                )
            self.parameters["acceleration_topic"] = self._one("acceleration_topic", found)
            self.roles.setdefault(found[0], "accelerometer")
        return bool(self._imu)

    def _choose_cameras(self, settings: MarkerSettings, detect: bool) -> None:
        """Take recorded lines of sight if there are any, unless told to detect afresh."""
        if not (detect or settings.detections_topic):
            name, clouds = settings.line_of_sight_topic, (CLOUD_TYPE,)
            # Most clouds come from a lidar, so the type alone does not tell.
            found = self._find("lines of sight", "line_of_sight_topic", name, clouds, by_type=False)
            found = found or [topic for topic in self.of_type(*clouds) if self._has_ids(topic)]
            if self._take("lines of sight", "line_of_sight_topic", found):
                return
        if not settings.detect_markers:
            return
        cameras = settings.each_camera()
        for camera in cameras:
            self._choose_camera(camera, alone=camera is settings)
        if not self.cameras:
            self._note_videos()
            if detect:
                raise InputError(
                    "; ".join(
                        [*self.bag.notes, f"the bag has no images; it has {self._contents()}"]
                    )
                )

    def _choose_camera(self, camera: MarkerSettings, alone: bool) -> None:
        types = {"raw": (RAW_TYPE,), "compressed": (COMPRESSED_TYPE,)}.get(
            camera.image_transport, (RAW_TYPE, COMPRESSED_TYPE)
        )
        found = []
        if not camera.detections_topic:
            found = self._find("images", "image_topic", camera.image_topic, types, must=not alone)
        if found:
            topic = self._one("image_topic", found)
            self.roles[topic], camera = "images", replace(camera, image_topic=topic)
        else:
            name, must = camera.detections_topic, bool(camera.detections_topic)
            found = self._find(
                "detections", "detections_topic", name, (DETECTIONS_TYPE,), must=must
            )
            if not found:
                return
            topic = self._one("detections_topic", found)
            self.roles[topic], camera = "detections", replace(camera, detections_topic=topic)
        if not camera.calibration_file:
            name, must = camera.info_topic(), bool(camera.camera_info_topic)
            found = self._find("camera info", "camera_info_topic", name, (INFO_TYPE,), False, must)
            if len(found) != 1:  # Then only the frame tells whose a CameraInfo is.
                frame = self._frame(topic)
                found = [
                    info
                    for info in found or self.of_type(INFO_TYPE)
                    if self._frame(info) in (frame, "")
                ]
            if found:
                camera = replace(camera, camera_info_topic=self._one("camera_info_topic", found))
                self.roles[found[0]] = "camera info"
        self.cameras.append(camera)

    def _note_videos(self) -> None:
        for name, topic in sorted(self.bag.topics.items()):
            if plugin := VIDEO_TYPES.get(kind := topic.type.rpartition("/")[2]):
                self.bag.notes.append(
                    f"{name} holds video ({kind}), which cannot be decoded here. Play the bag, "
                    f"decode it with `ros2 run image_transport republish` from the {plugin} "
                    "transport to raw, and record that"
                )

    def _choose_tf(self, settings: ObserverSettings) -> None:
        """Take the TF of the IMU's own namespace and of those above it."""
        found = self.of_type(TF_TYPE)
        if self._given("tf_topic"):
            names = (settings.tf_topic, f"{settings.tf_topic}_static")
            found = [topic for topic in found if f"/{topic.lstrip('/')}" in names]
            if not found:
                raise InputError(f"the bag has no TF on {names[0]}; it has {self._contents()}")
        else:
            own = [topic for topic in found if self._imu.startswith(topic.rpartition("/")[0] + "/")]
            others = [topic for topic in found if topic not in own and not self._foreign(topic)]
            if not own and len({topic.rpartition("/")[0] for topic in others}) > 1:
                raise InputError(
                    f"several topics could be the TF: {listed(others)}; choose with -p "
                    "tf_topic:=NAME"
                )
            found = own or others
        for name in found:
            self.roles[name] = "static transforms" if name.endswith("_static") else "transforms"

    def _choose_sensors(self, settings: ObserverSettings) -> None:
        for sensor in SENSORS:
            name, types = sensor.topic(settings), tuple(sensor.types)
            if name and not self._choose(sensor.name, sensor.topic_parameter, name, types):
                kind = types[0].rpartition("/")[2]
                raise InputError(f"the bag has no {kind} messages; it has {self._contents()}")
        for topic in self._named("initialpose", (GUESS_TYPE,)):
            if not self._foreign(topic):
                self.roles[topic] = "initial pose"

    def _choose_poses(self, settings: ObserverSettings) -> None:
        for name, marker_id in settings.pose_sources().items():
            found = self._find("poses", "pose_topic", name, POSE_TYPES, False, must=True)
            topic = self._one("pose_topic", found)
            if self._is_ours(topic):
                raise InputError(f"{topic} is our own estimate, so it is refused as a reference")
            self.roles[topic], self.marker_ids[topic] = "poses", marker_id
        has_camera = self.cameras or "lines of sight" in self.roles.values()
        wanted = has_camera and settings.position_source != "markers"
        if wanted and not settings.pose_topic and "transforms" not in self.roles.values():
            types = [type_ for type_ in POSE_TYPES if type_ != GNSS_TYPE or settings.gnss_origin]
            others = [
                name
                for name in self.of_type(*types)
                if name not in self.roles
                and not (self._is_ours(name) or self._foreign(name) or self._drifts(name, settings))
            ]
            if topic := self._take("poses", "pose_topic", others):
                self.marker_ids[topic] = None

    def _choose(self, role: str, parameter: str, name: str, types: tuple[str, ...]) -> str:
        return self._take(role, parameter, self._find(role, parameter, name, types))

    def _find(
        self,
        role: str,
        parameter: str,
        name: str,
        types: tuple[str, ...],
        by_type: bool = True,
        must: bool = False,
    ) -> list[str]:
        """Return the topics of that name in any namespace, or else all of its type."""
        found = self._named(name, types) or self._named(f"{name}/compressed", types)
        if (must or self._given(parameter)) and not found:
            if other := self.bag.topics.get("/" + name.lstrip("/")):
                self._note_videos()
                accepted = ", ".join(type_.rpartition("/")[2] for type_ in types)
                raise InputError(
                    "; ".join(
                        [f"{name} is {other.type}; {parameter} takes {accepted}", *self.bag.notes]
                    )
                )
            raise InputError(f"the bag has no {role} on {name}; it has {self._contents()}")
        if not found and by_type:
            found = self.of_type(*types)
            found = [
                item
                for item in found
                if item.removesuffix("/compressed") not in set(found) - {item}
            ]
        return found

    def _take(self, role: str, parameter: str, found: list[str]) -> str:
        if not found:
            return ""
        topic = self.parameters[parameter] = self._one(parameter, found)
        self.roles[topic] = role
        return topic

    def _one(self, parameter: str, found: list[str]) -> str:
        """Narrow `found` to the one topic that goes with the IMU, or name the candidates."""
        if own := [topic for topic in found if self._imu and _root(topic) == _root(self._imu)]:
            found[:] = own
        if len(found) > 1 or (self._foreign(found[0]) and not self._given(parameter)):
            several = "several topics could be" if len(found) > 1 else "another device has"
            raise InputError(
                f"{several} the {parameter}: {listed(found)}; choose with -p {parameter}:=NAME"
            )
        return found[0]

    def _given(self, parameter: str) -> bool:
        given = [value for name, value in self.parameters.items() if name.endswith(parameter)]
        return any(value not in (None, "", SPECS[parameter].default) for value in given)

    def _foreign(self, topic: str) -> bool:
        """Return whether a topic is in the namespace of an IMU other than ours."""
        roots = {_root(name) for name in self.of_type(IMU_TYPE)} - {_root(self._imu), ""}
        return bool(self._imu) and _root(topic) in roots

    def _drifts(self, topic: str, settings: ObserverSettings) -> bool:
        """Return whether a topic's poses are in an odometry frame, and so are no reference."""
        frame = self._frame(topic)
        return bool(ODOM_FRAMES.fullmatch(frame)) and frame != settings.world_frame.lstrip("/")

    def _is_ours(self, topic: str) -> bool:
        folder, _, name = topic.rpartition("/")
        return name in ("pose", "odometry") and f"{folder}/gyro_bias" in self.bag.topics

    def _named(self, name: str, types: tuple[str, ...]) -> list[str]:
        ending = "/" + name.lstrip("/")
        found = [topic for topic in self.of_type(*types) if f"/{topic}".endswith(ending)]
        return [topic for topic in found if topic.lstrip("/") == ending[1:]] or found

    def _glance(self, topic: str) -> list[Any]:
        return [message for _, _, message in islice(self.bag.messages([topic]), GLANCE)]

    def _lacks(self, topic: str, field: str) -> bool:
        return not any(any(getattr(sample, field)) for sample in self._glance(topic))

    def _frame(self, topic: str) -> str:
        first = next(self.bag.messages([topic]), None)
        return first[2].header.frame_id.lstrip("/") if first else ""

    def _has_ids(self, topic: str) -> bool:
        for _, _, seen in self.bag.messages([topic]):
            if seen.vectors or seen.faults:
                return bool(seen.vectors)
        return False

    def _contents(self) -> str:
        return listed(
            f"{name} ({topic.type.rpartition('/')[2]})"
            for name, topic in sorted(self.bag.topics.items())
            if topic.count
        )


def _root(topic: str) -> str:
    """Return the first name of a topic's namespace; empty if it has none."""
    return topic.lstrip("/").rpartition("/")[0].partition("/")[0]
