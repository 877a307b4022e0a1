"""What each launch would start. No `launch` library is needed for that."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from simulated import map_file, recording

from so3_observer import InputError
from so3_observer.launching.plan import Plan, after_exit
from so3_observer.launching.transport import USERS_OWN, large_image_environment

CONFIG = Path(__file__).parents[2] / "config"


@pytest.fixture
def plan(tmp_path, monkeypatch):
    for name in USERS_OWN:
        monkeypatch.delenv(name, raising=False)
    return lambda **arguments: Plan(
        {"rate": "1.0", **{k: str(v) for k, v in arguments.items()}}, CONFIG, tmp_path
    )


def by_role(processes):
    return {item.role: item for item in processes}


def test_only_the_image_path_gets_large_shared_memory(plan):
    large = {item.command[0]: bool(item.environment) for item in plan().robot()}
    assert large == {
        "gravity_node": False,
        "reference_node": False,
        "observer_node": False,
        "marker_node": True,
    }


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"ROS_DISTRO": "jazzy"}, "FASTRTPS fastdds.xml"),
        (
            {"ROS_DISTRO": "jazzy", "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"},
            "FASTRTPS fastdds_localhost.xml",
        ),
        (
            {"ROS_DISTRO": "humble", "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"},
            "FASTRTPS fastdds.xml",
        ),
        ({"ROS_DISTRO": "humble", "ROS_LOCALHOST_ONLY": "1"}, "FASTRTPS fastdds_localhost.xml"),
        ({"ROS_DISTRO": "kilted"}, "FASTDDS fastdds.xml"),
        ({"FASTDDS_BUILTIN_TRANSPORTS": "LARGE_DATA"}, ""),
        ({"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"}, ""),
    ],
)
def test_the_profile_suits_the_distribution_and_yields_to_the_user(environment, expected):
    found = large_image_environment(CONFIG, environment)
    assert (
        " ".join(f"{name.split('_')[0]} {Path(file).name}" for name, file in found.items())
        == expected
    )


def test_each_camera_gets_a_node(plan):
    nodes = plan(image_topic="/front/image, /rear/image").robot()[3:]
    assert [(item.name, item.parameters["camera_number"]) for item in nodes] == [
        (None, 1),
        ("marker_2", 2),
    ]
    assert len(plan(image_topic="/a, /b", one_process="true").robot()) == 1


def test_playback_keeps_its_clock_and_moves_earlier_outputs_aside(plan, bag_of):
    bag = bag_of(recording(duration=0.2)[1])
    (bag / "metadata.yaml").unlink()
    started = by_role(plan(bag=bag / "bag.mcap", loop="true", imu_topic="/imu/data").playback())
    command, parameters = started["player"].command, started["node"].parameters
    assert {"--loop", "--clock", "/attitude:=/recorded/attitude", "/pose:=/recorded/pose"} <= set(
        command
    )
    assert not any(word.startswith(("/clock", "/line_of_sight", "/imu/data:")) for word in command)
    assert (
        parameters["estimate_frame"] == "so3_estimate_playback" and not parameters["detect_markers"]
    )
    assert (
        "/line_of_sight:=/recorded/line_of_sight"
        in plan(bag=bag, detect_markers="true").playback()[-1].command
    )


def test_mistakes_stop_the_launch_before_it_starts(plan, bag_of, tmp_path):
    bag = bag_of(recording(duration=0.2)[1])
    (tmp_path / "old.bag").touch()
    for arguments, words in (
        ({"bag": bag, "rate": 0}, "rate must be above 0"),
        ({"bag": tmp_path / "old.bag"}, "ROS 1 bag"),
        ({"bag": bag, "record": bag}, "never overwritten"),
        ({"bag": bag, "marker_map": tmp_path / "none.yaml"}, "cannot be read"),
    ):
        with pytest.raises(InputError, match=words):
            plan(**arguments).playback()


def test_the_recorder_takes_inputs_and_outputs_but_no_images(plan):
    command = by_role(
        plan(record="~/no such bag", namespace="r", imu_topic="/camera/gyro/sample").robot()
    )["recorder"].command
    assert command[command.index("--output") + 1] == str(Path.home() / "no such bag")
    pattern = command[command.index("--regex") + 1]
    assert all(
        re.match(pattern, topic)
        for topic in ("/camera/accel/sample", "/r/line_of_sight", "/tf_static", "/r/odometry")
    )
    assert not re.match(pattern, "/r/camera/image_raw")
    qos_file = Path(command[command.index("--qos-profile-overrides-path") + 1])
    queues = yaml.safe_load(qos_file.read_text())
    assert queues["/camera/gyro/sample"]["depth"] == queues["/r/gravity_direction"]["depth"] == 2000
    assert "/tf_static" not in queues


def test_rviz_frames_the_scene_and_has_a_picture_only_with_a_camera(plan, tmp_path):
    def manager(**arguments):
        file = by_role(plan(rviz="true", **arguments).robot())["rviz"].command[-1]
        return yaml.safe_load(Path(file).read_text())["Visualization Manager"]

    room = manager(
        marker_map=map_file(recording(room=True, markers=24, duration=0.1)[0], tmp_path),
        detect_markers="false",
    )
    assert (
        7 < room["Views"]["Current"]["Distance"] < 12
        and room["Views"]["Current"]["Focal Point"]["X"] == 0
    )
    assert "Camera" not in str(room["Displays"]) and "Camera" in str(manager()["Displays"])


def test_rviz_has_a_grid_under_the_whole_route_and_the_pose_tool(plan, tmp_path):
    sensors, _ = recording(robot="differential", markers=8, block=2.0, duration=0.1)
    robot = plan(rviz="true", marker_map=map_file(sensors, tmp_path)).robot()
    config = yaml.safe_load(Path(by_role(robot)["rviz"].command[-1]).read_text())
    manager = config["Visualization Manager"]
    grid = next(item for item in manager["Displays"] if item["Name"] == "Grid")
    reach = 0.5 * grid["Cell Size"] * grid["Plane Cell Count"]
    route = sensors.scene.position(np.arange(200.0))[:, :2]
    assert np.abs(route - (grid["Offset"]["X"], grid["Offset"]["Y"])).max() < reach
    assert "SetInitialPose" in str(manager["Tools"])


def test_the_demo_without_a_mocap_gets_a_map(plan):
    *nodes, simulator = plan(seed=1, markers=4, mocap="false").demo()
    assert (
        not simulator.parameters["mocap"]
        and "size: 0.25" in Path(nodes[0].parameters["marker_map"]).read_text()
    )


def test_what_ends_a_launch():
    assert after_exit("player", 0, rviz_is_open=False, playing=False) == (
        "The bag has ended.",
        True,
    )
    assert not after_exit("player", 0, rviz_is_open=True, playing=False)[1]
    assert (
        after_exit("rviz", 0, False, playing=False)[1]
        and not after_exit("rviz", 0, False, playing=True)[1]
    )
    assert not after_exit("node", 1, False, True)[1]
    with pytest.raises(InputError, match="recorder failed with status 1"):
        after_exit("recorder", 1, True, True)
