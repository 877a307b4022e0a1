"""What a launch will start. Nothing here needs the `launch` library, so CI can test it."""

import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError
from ..parameters.definition import as_number
from ..parameters.parameter_files import checked, read_parameters
from ..parameters.stage_settings import (
    MarkerSettings,
    ObserverSettings,
    select,
)
from ..sensors.catalogue import SENSORS
from .recording import Contents, look_into
from .rviz import rviz_config
from .transport import large_image_environment

PACKAGE = "so3_observer"
PARAMETER_ARGUMENTS = (
    *("imu_topic", "acceleration_topic", "image_topic", "camera_info_topic", "detections_topic"),
    *("line_of_sight_topic", "pose_topic", "marker_map", "dictionary", "world_frame"),
    *("detect_markers", "position_source", "use_magnetometer", "base_frame", "odom_frame"),
    *("odometry_topic", "two_d_mode", "update_map", "map_output"),
)
OUTPUTS = (
    *("imu/data", "imu/data_filtered", "attitude", "gyro_bias", "pose", "odometry"),
    *("gravity_direction", "gravity_reference", "reference_directions", "/diagnostics"),
    "map_in_use",
)
# launch gives its processes no terminal, and the player reads its keys from one.
WITH_KEYBOARD = ("sh", "-c", 'exec "$@" </dev/tty', "sh")
# The recorder's own queues hold ten messages, and a burst of IMU samples overruns them.
RECORDER_QOS = {
    "history": "keep_last",
    "depth": 2000,
    "reliability": "best_effort",
    "durability": "volatile",
}
DEMO_VIEW = ((0.0, -0.6, 0.9), (2.2, 0.6, 1.5))  # the simulated rig and its markers


@dataclass
class Process:
    """A node of `package`, or with none a plain command."""

    role: str  # "node", "rviz", "player" or "recorder"
    command: list[str]
    package: str = ""
    name: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    remappings: list[tuple[str, str]] = field(default_factory=list)
    environment: dict[str, str] = field(default_factory=dict)


class Plan:
    """The launch arguments, and the parameters that they and the parameter file give.

    The file is read here and not by each node, so that it is as forgiving as in replay, and so
    that a mistake stops the launch with one message. `scratch` takes the files that it makes.
    """

    def __init__(self, arguments: Mapping[str, str], config: Path, scratch: Path) -> None:
        self._arguments, self._config, self._scratch = arguments, config, scratch
        self.namespace = "/" + arguments.get("namespace", "").strip("/")
        path = arguments.get("params_file")
        self.parameters = read_parameters(path, self.namespace) if path else {}
        for name in PARAMETER_ARGUMENTS:
            if arguments.get(name):
                self.parameters[name] = checked(name, arguments[name])
        if self.is_set("use_sim_time"):
            self.parameters["use_sim_time"] = True

    def is_set(self, name: str) -> bool:
        return self._arguments.get(name) == "true"

    def robot(self, contents: Contents | None = None) -> list[Process]:
        """Return the nodes, and rviz and the recorder if they are asked for."""
        settings = select(ObserverSettings, self.parameters)
        markers = select(MarkerSettings, self.parameters)
        if self.is_set("one_process"):
            processes = [self._node("all_nodes", self.parameters, images=True)]
        else:
            names = ("gravity_node", "reference_node", "observer_node")
            processes = [self._node(name, self.parameters) for name in names]
            cameras = markers.each_camera() if markers.detect_markers else []
            processes += [self._marker_node(camera.camera_number) for camera in cameras]
        pictures = markers.detect_markers and not markers.detections_topic
        contents = contents or Contents({}, [])
        text = rviz_config(self._config, settings, contents.points, pictures)  # It checks the map.
        if self.is_set("rviz"):
            (file := self._scratch / "observer.rviz").write_text(text)
            clock = {"use_sim_time": self.parameters.get("use_sim_time", False)}
            processes.append(Process("rviz", ["rviz2", "-d", str(file)], "rviz2", None, clock))
            if settings.tf_topic != "/tf":
                processes[-1].remappings = [
                    (f"/tf{end}", settings.tf_topic + end) for end in ("", "_static")
                ]
        if self._arguments.get("record"):
            processes.append(self._recorder(settings))
        return processes

    def demo(self) -> list[Process]:
        scene: dict[str, Any] = {name: self._arguments[name] for name in ("seed", "markers")}
        robot = self._arguments.get("robot", "none")
        scene |= {"duration": 0.0, "mocap": self.is_set("mocap") and robot == "none"}
        view: list[Any] = list(DEMO_VIEW)
        if robot != "none":
            scene |= {
                "robot": robot,
                "markers": max(int(as_number("markers", scene["markers"])), 4),
            }
            wheeled = {"odometry_topic": "odom", "odom_frame": "odom", "base_frame": "base_link"}
            self.parameters, view = wheeled | self.parameters, []
        if not scene["mocap"]:
            from ..simulation.scene import Scene, SceneSettings

            (file := self._scratch / "map.yaml").write_text(
                Scene(SceneSettings(**scene)).map_text()
            )
            self.parameters.setdefault("marker_map", str(file))
        simulator = self._node("simulator_node", scene, images=True)
        return [*self.robot(Contents({}, view)), simulator]

    def playback(self) -> list[Process]:
        bag, rate = Path(self._arguments["bag"]).expanduser(), self._arguments["rate"]
        if not as_number("rate", rate) > 0.0:
            raise InputError(f"rate must be above 0, not {rate}; the space bar pauses")
        settings = select(ObserverSettings, self.parameters)
        contents = look_into(bag, settings)
        sightings = self._resolve(settings.line_of_sight_topic)
        self.parameters["use_sim_time"] = True
        cameras = {"sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"}
        has_camera = cameras & set(contents.topics.values()) or self.parameters.get(
            "detections_topic"
        )
        self.parameters.setdefault(
            "detect_markers", bool(has_camera) and sightings not in contents.topics
        )
        # The bag's /tf may hold the frame of an earlier run, and a saved bias is the robot's.
        frame = settings.estimate_frame or self._resolve("so3_estimate").lstrip("/")
        self.parameters |= {"estimate_frame": f"{frame}_playback", "bias_file": ""}
        self.parameters["map_output"] = self._arguments.get("map_output", "")  # not the robot's
        ours = [
            *OUTPUTS,
            "markers",
            "debug_image",
            *[sightings] * self.parameters["detect_markers"],
        ]
        inputs = map(
            self._resolve, [settings.imu_topic, settings.odometry_topic, *settings.pose_sources()]
        )
        moved = sorted(set(map(self._resolve, ours)).difference(inputs))
        command = [
            *(WITH_KEYBOARD if os.name == "posix" and sys.stdin and sys.stdin.isatty() else ()),
            *("ros2", "bag", "play", str(bag), "--delay", "3", "--rate", rate),
            # A bag with a clock of its own, as from a simulator, is stamped by that one.
            *(() if "/clock" in contents.topics else ("--clock", "100")),
            *["--loop"] * self.is_set("loop"),
            *("--qos-profile-overrides-path", str(self._config / "playback_qos.yaml")),
            *("--remap", *(f"{topic}:=/recorded{topic}" for topic in moved)),
        ]
        player = Process("player", command, environment=self._environment(bool(has_camera)))
        return [*self.robot(contents), player]

    def _resolve(self, topic: str) -> str:
        return topic if topic.startswith("/") else f"{self.namespace.rstrip('/')}/{topic}"

    def _environment(self, images: bool) -> dict[str, str]:
        return large_image_environment(self._config, os.environ) if images else {}

    def _node(
        self, executable: str, parameters: Mapping[str, Any], images: bool = False
    ) -> Process:
        # ROS refuses an empty list, and it is the default wherever it is allowed.
        values = {name: value for name, value in parameters.items() if value != ()}
        return Process("node", [executable], PACKAGE, None, values, [], self._environment(images))

    def _marker_node(self, number: int) -> Process:
        """The camera's `number` is 0 if it is the only one."""
        own = {"camera_number": number} if number else {}
        process = self._node("marker_node", self.parameters | own, images=True)
        process.name = f"marker_{number}" if number > 1 else None
        return process

    def _recorder(self, settings: ObserverSettings) -> Process:
        bag = Path(self._arguments["record"]).expanduser()
        if bag.exists():
            raise InputError(f"record: {bag} exists, and a bag is never overwritten")
        inputs = [settings.imu_topic, settings.force_topic(), settings.magnetometer_topic]
        inputs += [settings.line_of_sight_topic, *settings.pose_sources(), "initialpose"]
        inputs += filter(None, (sensor.topic(settings) for sensor in SENSORS))
        queues = {
            self._resolve(topic): dict(RECORDER_QOS)
            for topic in (*inputs, settings.tf_topic, *OUTPUTS)
        }
        (qos_file := self._scratch / "recorder_qos.yaml").write_text(yaml.safe_dump(queues))
        topics = [*queues, self._resolve(f"{settings.tf_topic}_static")]  # That one is latched.
        # A regular expression is the one way to name topics that every distribution takes.
        pattern = f"^({'|'.join(map(re.escape, topics))})$"
        command = ["ros2", "bag", "record", "--output", str(bag), "--regex", pattern]
        command += ["--qos-profile-overrides-path", str(qos_file)]
        return Process(
            "recorder", command + ["--use-sim-time"] * bool(self.parameters.get("use_sim_time"))
        )


def after_exit(role: str, status: int, rviz_is_open: bool, playing: bool) -> tuple[str, bool]:
    """Return what to say when a process has ended, and whether the launch ends too.

    `playing` is whether a player has yet to finish. A failure raises InputError.
    """
    if role in ("player", "recorder") and status:
        raise InputError(f"the {role} failed with status {status}; its reason is above")
    if role == "player":
        return (
            f"The bag has ended.{' Close rviz, or press Ctrl-C.' * rviz_is_open}",
            not rviz_is_open,
        )
    if role == "recorder":
        return "The recorder has stopped.", True
    return "", role == "rviz" and not playing
