"""Chooses a bag's topics, and plays them into the stages in the order of recording."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..errors import InputError
from ..parameters.stage_settings import SPECS, MarkerSettings, ObserverSettings, select
from ..sensors import messages
from ..sensors.health import listed
from ..sensors.messages import POSE_TYPES, Estimate
from ..stages.pipeline import Pipeline
from .decoding import CLOUD_TYPE, IMU_TYPE, TF_TYPE
from .reader import Bag

RAW_TYPE, COMPRESSED_TYPE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
INFO_TYPE = "sensor_msgs/msg/CameraInfo"
OWN_IMAGES_AND_CLOUDS = ("/debug_image", "/reference_directions")


class Playback:
    """`roles` says what each chosen topic is for, and `parameters` names them."""

    def __init__(self, bag: Bag, parameters: Mapping[str, Any], detect: bool = False) -> None:
        self.bag = bag
        self._detect = detect
        self.parameters = dict(parameters)
        self.roles: dict[str, str] = {}
        self._marker_ids: dict[str, int | None] = {}
        settings = select(ObserverSettings, parameters)
        if not any(topic.count for topic in bag.topics.values()):
            raise InputError(f"{bag.path} holds no messages")
        if not self._choose("imu", "imu_topic", settings.imu_topic, (IMU_TYPE,)):
            raise InputError(f"{bag.path} has no Imu messages; it has {self._contents()}")
        self._choose_camera(select(MarkerSettings, parameters))
        for name in self._of_type((TF_TYPE,)):
            self.roles[name] = "static transforms" if name.endswith("tf_static") else "transforms"
        self._choose_poses(settings)

    def run(
        self,
        pipeline: Pipeline,
        progress: bool = False,
        watch: Callable[[str, int, Any], None] | None = None,
    ) -> Iterator[Estimate]:
        """Yield the estimates. `watch` sees every (topic, time of reception, message) first."""
        stream = self.bag.messages(self.roles)
        if progress:
            from tqdm import tqdm

            total = sum(self.bag.topics[name].count for name in self.roles)
            stream = tqdm(stream, total=total, unit=" messages", leave=False)
        for topic, arrival_ns, message in stream:
            role = self.roles[topic]
            if watch:
                watch(topic, arrival_ns, message)
            if role == "imu":
                if estimate := pipeline.add_imu(message):
                    yield estimate
            elif role.endswith("transforms"):
                pipeline.add_transforms(message, role != "transforms")
            elif role == "lines of sight":
                pipeline.add_sightings(message)
            elif role == "poses":
                pipeline.add_pose(messages.read_pose(message), self._marker_ids[topic])
            elif role == "images":
                pipeline.add_sightings(pipeline.marker.process_message(message))
            else:
                pipeline.marker.set_camera_info(message)

    def _choose_camera(self, settings: MarkerSettings) -> None:
        """Take recorded lines of sight if there are any, unless told to detect afresh."""
        clouds = (CLOUD_TYPE,)
        name = settings.line_of_sight_topic
        if not self._detect:
            if self._choose("lines of sight", "line_of_sight_topic", name, clouds, by_type=False):
                return
            # Most clouds come from a lidar, so the type alone does not tell.
            with_ids = [topic for topic in self._of_type(clouds) if self._has_ids(topic)]
            if self._take("lines of sight", "line_of_sight_topic", with_ids):
                return
        if not settings.detect_markers:
            return
        types = {"raw": (RAW_TYPE,), "compressed": (COMPRESSED_TYPE,)}.get(
            settings.image_transport, (RAW_TYPE, COMPRESSED_TYPE)
        )
        if self._choose("images", "image_topic", settings.image_topic, types):
            beside = select(MarkerSettings, self.parameters).info_topic()
            if not settings.calibration_file:
                self._choose("camera info", "camera_info_topic", beside, (INFO_TYPE,))
        elif self._detect:
            raise InputError(f"the bag has no images; it has {self._contents()}")

    def _choose_poses(self, settings: ObserverSettings) -> None:
        for name, marker_id in settings.pose_sources().items():
            found = self._named(name, POSE_TYPES)
            if len(found) != 1:
                raise InputError(f"the bag has no poses on {name}; it has {self._contents()}")
            self.roles[found[0]], self._marker_ids[found[0]] = "poses", marker_id
        has_camera = "lines of sight" in self.roles.values() or "images" in self.roles.values()
        if has_camera and not settings.pose_topic and "transforms" not in self.roles.values():
            others = [name for name in self._of_type(POSE_TYPES) if name not in self.roles]
            if self._take("poses", "pose_topic", others):
                self._marker_ids[others[0]] = None

    def _choose(
        self, role: str, parameter: str, name: str, types: tuple[str, ...], by_type: bool = True
    ) -> bool:
        """Take the topic of that name in any namespace, or else the only one of its type."""
        found = self._named(name, types) or self._named(f"{name}/compressed", types)
        given = self.parameters.get(parameter) not in (None, "", SPECS[parameter].default)
        if given and not found:
            raise InputError(f"the bag has no {role} on {name}; it has {self._contents()}")
        if not found and by_type:
            found = self._of_type(types)
            found = [
                topic
                for topic in found
                if topic.removesuffix("/compressed") not in set(found) - {topic}
            ]
        return self._take(role, parameter, found)

    def _take(self, role: str, parameter: str, found: list[str]) -> bool:
        if len(found) > 1:
            raise InputError(
                f"several topics could be the {role}: {listed(found)}; choose with "
                f"-p {parameter}:=NAME"
            )
        for name in found:
            self.roles[name], self.parameters[parameter] = role, name
        return bool(found)

    def _named(self, name: str, types: tuple[str, ...]) -> list[str]:
        ending = "/" + name.lstrip("/")
        found = [topic for topic in self._of_type(types) if f"/{topic}".endswith(ending)]
        return [topic for topic in found if topic.lstrip("/") == ending[1:]] or found

    def _of_type(self, types: tuple[str, ...]) -> list[str]:
        return [
            name
            for name, topic in sorted(self.bag.topics.items())
            if topic.type in types and topic.count and not name.endswith(OWN_IMAGES_AND_CLOUDS)
        ]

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
