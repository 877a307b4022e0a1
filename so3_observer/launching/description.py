"""What the three launch files share."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction
from launch_ros.actions import Node

from launch import LaunchDescription

from ..errors import InputError
from ..files import read_yaml
from ..parameters.parameter_files import checked, read_parameters
from ..parameters.stage_settings import SPECS, MarkerSettings, ObserverSettings, select

PACKAGE = "so3_observer"
PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
SWITCH = ["true", "false"]
PARAMETER_ARGUMENTS = (
    "imu_topic",
    "image_topic",
    "camera_info_topic",
    "line_of_sight_topic",
    "pose_topic",
    "marker_map",
    "dictionary",
    "world_frame",
    "detect_markers",
)
OUTPUTS = (
    "imu/data",
    "imu/data_filtered",
    "attitude",
    "gyro_bias",
    "gravity_direction",
    "gravity_reference",
    "reference_directions",
    "/diagnostics",
)


def argument(name: str, default: str | None, description: str) -> DeclareLaunchArgument:
    choices = SWITCH if default in SWITCH else None
    return DeclareLaunchArgument(
        name, default_value=default, description=description, choices=choices
    )


def describe(
    build: Callable[["Setup"], list[Any]], *arguments: Any, rviz: str = "false", inputs: bool = True
) -> LaunchDescription:
    """Return a launch description with the common arguments, and the actions from `build`."""
    common = [
        argument("params_file", "", "A ROS parameter file for all four nodes."),
        argument("namespace", "", "The namespace of the nodes and their topics."),
        argument("rviz", rviz, "Start rviz2 with the package's configuration."),
        argument("one_process", "false", "Run the four nodes in one process, to save memory."),
        argument(
            "record", "", "Record the inputs, less the images, and the outputs in this new bag."
        ),
    ]
    common += [
        argument(name, "", f"{SPECS[name].description} Sets the parameter of this name.")
        for name in (PARAMETER_ARGUMENTS if inputs else ())
    ]
    start = OpaqueFunction(function=lambda context: build(Setup(context.launch_configurations)))
    return LaunchDescription([*arguments, *common, start])


class Setup:
    """The launch arguments, and the parameters that they and the parameter file give.

    The file is read here and not by each node, so that it is as forgiving as in replay, and so
    that a mistake stops the launch with one message.
    """

    def __init__(self, arguments: dict[str, str]) -> None:
        self.arguments = arguments
        self.namespace = "/" + arguments["namespace"].strip("/")
        path = arguments["params_file"]
        self.parameters = read_parameters(path, self.namespace) if path else {}
        for name in PARAMETER_ARGUMENTS:
            if arguments.get(name):
                self.parameters[name] = checked(name, arguments[name])
        if self.is_set("use_sim_time"):
            self.parameters["use_sim_time"] = True

    def is_set(self, name: str) -> bool:
        return self.arguments.get(name) == "true"

    def resolve(self, topic: str) -> str:
        return topic if topic.startswith("/") else f"{self.namespace.rstrip('/')}/{topic}"

    def node(self, executable: str, parameters: dict[str, Any]) -> Node:
        # ROS refuses an empty list, and it is the default wherever it is allowed.
        values = {name: value for name, value in parameters.items() if value != ()}
        return Node(
            package=PACKAGE,
            executable=executable,
            namespace=self.namespace,
            parameters=[values] if values else None,
            additional_env=transport_environment(),
            output="screen",
        )

    def actions(self) -> list[Any]:
        """Return the nodes, and rviz and the recorder if they are asked for."""
        executables = ["gravity_node", "reference_node", "observer_node"]
        if select(MarkerSettings, self.parameters).detect_markers:
            executables.append("marker_node")
        if self.is_set("one_process"):
            executables = ["all_nodes"]
        settings = select(ObserverSettings, self.parameters)
        actions = [self.node(executable, self.parameters) for executable in executables]
        if self.is_set("rviz"):
            actions.append(
                Node(
                    package="rviz2",
                    executable="rviz2",
                    namespace=self.namespace,
                    arguments=["-d", config_file("observer.rviz"), "-f", settings.world_frame],
                    parameters=[{"use_sim_time": self.parameters.get("use_sim_time", False)}],
                )
            )
        if self.arguments["record"]:
            actions.append(ExecuteProcess(cmd=self.record_command(), output="screen"))
        return actions

    def record_command(self) -> list[str]:
        settings = select(ObserverSettings, self.parameters)
        inputs = [settings.imu_topic, settings.line_of_sight_topic, *settings.pose_sources()]
        topics = map(self.resolve, [*inputs, "/tf", "/tf_static", *OUTPUTS])
        # A regular expression is the one way to name topics that every distribution takes.
        pattern = f"^({'|'.join(map(re.escape, topics))})$"
        return ["ros2", "bag", "record", "--output", self.arguments["record"], "--regex", pattern]

    def prepare_playback(self) -> list[str]:
        """Set the parameters for a bag, and return the command that plays it."""
        bag = Path(self.arguments["bag"]).expanduser()
        if not bag.exists():
            raise InputError(f"{bag} does not exist")
        settings = select(ObserverSettings, self.parameters)
        sightings = self.resolve(settings.line_of_sight_topic)
        self.parameters["use_sim_time"] = True
        self.parameters.setdefault("detect_markers", sightings not in _recorded_topics(bag))
        # The bag's /tf may hold the frame of an earlier run, and a saved bias is the robot's.
        frame = settings.estimate_frame or self.resolve("so3_estimate").lstrip("/")
        self.parameters |= {"estimate_frame": f"{frame}_playback", "bias_file": ""}
        ours = [*OUTPUTS, "markers", "debug_image", "/clock"]
        ours += [sightings] * self.parameters["detect_markers"]
        moved = sorted(set(map(self.resolve, ours)) - {self.resolve(settings.imu_topic)})
        return [
            *("ros2", "bag", "play", str(bag), "--clock", "100", "--delay", "3"),
            *("--rate", self.arguments["rate"], *["--loop"] * self.is_set("loop")),
            *("--qos-profile-overrides-path", config_file("playback_qos.yaml")),
            *("--remap", *(f"{topic}:=/recorded{topic}" for topic in moved)),
        ]


def config_file(name: str) -> str:
    return os.path.join(get_package_share_directory(PACKAGE), "config", name)


def transport_environment() -> dict[str, str]:
    """Return the Fast DDS profile for large images, unless the user has one."""
    if any(name in os.environ for name in PROFILE_VARIABLES):
        return {}
    local = os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    local |= os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") in ("LOCALHOST", "OFF")
    profile = config_file("fastdds_localhost.xml" if local else "fastdds.xml")
    return dict.fromkeys(PROFILE_VARIABLES, profile)


def _recorded_topics(bag: Path) -> set[str]:
    try:
        metadata = read_yaml((bag if bag.is_dir() else bag.parent) / "metadata.yaml")
        topics = metadata["rosbag2_bagfile_information"]["topics_with_message_count"]
        return {topic["topic_metadata"]["name"] for topic in topics if topic["message_count"]}
    except (InputError, KeyError, TypeError):
        return set()
