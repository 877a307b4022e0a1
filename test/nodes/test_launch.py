"""colcon build, then the real `ros2 launch`, `ros2 param`, `ros2 topic` and a tf2_ros listener."""

import os
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from rclpy.time import Time

from so3_observer.bags.writer import write_bag
from so3_observer.geometry import so3
from so3_observer.parameters.parameter_files import format_parameters

pytestmark = pytest.mark.skipif(
    not (find_spec("launch_ros") and shutil.which("ros2")),
    reason="`ros2 launch` is not installed; PyPI has none, so source a ROS 2 install",
)
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """Return the environment of a workspace in which colcon has built the package."""
    folder = tmp_path_factory.mktemp("workspace")
    ignored = shutil.ignore_patterns(".*", "build", "install", "log", "out", "*.egg-info")
    shutil.copytree(ROOT, folder / "src/so3_observer", ignore=ignored)
    subprocess.run(["colcon", "build"], cwd=folder, check=True, capture_output=True)
    listing = subprocess.check_output(
        ["bash", "-c", "source install/local_setup.bash && env -0"], cwd=folder
    )
    environment = dict(entry.split("=", 1) for entry in listing.decode().split("\0") if entry)
    return environment | {"ROS_LOG_DIR": str(folder / "log")}


@pytest.fixture
def ros2(workspace, tmp_path):
    def run(*words):
        done = subprocess.run(
            ["ros2", *words],
            env=workspace,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=60,
        )
        return done.stdout + done.stderr

    return run


@pytest.fixture
def launch(workspace, processes, tmp_path):
    def start(name, *arguments):
        command = ["ros2", "launch", "so3_observer", f"{name}.launch.py", *arguments]
        return processes.run(command, env=workspace, cwd=tmp_path, stdin=subprocess.DEVNULL)

    return start


def converged(probe, name):
    return float(probe.diagnostics.get(name, {}).get("error against mocap", "9").split()[0]) < 0.5


def test_the_demo_with_param_topic_and_a_tf2_listener(launch, ros2, probe):
    from tf2_ros import Buffer, TransformListener

    launch("demo", "rviz:=false")
    buffer = Buffer()
    TransformListener(buffer, probe.node)
    probe.until(
        lambda: (
            converged(probe, "/observer")
            and buffer.can_transform("imu_link", "so3_estimate", Time())
        ),
        60,
    )
    q = buffer.lookup_transform("imu_link", "so3_estimate", Time()).transform.rotation
    assert np.degrees(so3.distance((q.x, q.y, q.z, q.w), so3.IDENTITY)) < 1.0
    alone = ("--no-daemon", "--spin-time", "4")
    assert "successful" in ros2("param", "set", *alone, "/observer", "k_r", "6")
    assert "value is: 6" in ros2("param", "get", *alone, "/observer", "k_r")
    assert "constant, riccati" in ros2("param", "set", *alone, "/observer", "gain_mode", "kalman")
    assert "frame_id: world" in ros2(
        "topic", "echo", *alone, "--once", "/attitude", "geometry_msgs/msg/QuaternionStamped"
    )


@pytest.mark.parametrize("one_process", ["false", "true"])
def test_a_namespaced_robot_with_a_parameter_file(one_process, launch, processes, probe, tmp_path):
    text = "observer:\r\n  ros__parameters:\r\n    k_r: 5\r\n    initial_bias: [0, 0.3, -2e-1]\r\n"
    (tmp_path / "robot.yaml").write_bytes(text.encode("utf-8-sig"))
    launch(
        "observer",
        "namespace:=robot",
        "params_file:=robot.yaml",
        f"one_process:={one_process}",
        "imu_topic:=/imu/data_raw",
        "image_topic:=/camera/image_raw",
    )
    probe.await_nodes(
        *(f"/robot/{name}" for name in ("marker", "gravity", "reference", "observer"))
    )
    processes.node("simulator", duration=0)
    probe.until(lambda: converged(probe, "/robot/observer"))
    assert "k_r 5 is not above" in probe.status("/robot/observer")["theorem 1"]


def test_arguments_are_described_and_mistakes_named(ros2, tmp_path):
    for name in ("observer", "demo", "playback"):
        printed = ros2("launch", "so3_observer", f"{name}.launch.py", "--show-args")
        assert "'params_file'" in printed and "no description given" not in printed
    (tmp_path / "typo.yaml").write_text(format_parameters({"k_gama": 1.0}, ""))
    printed = ros2("launch", "so3_observer", "observer.launch.py", "params_file:=typo.yaml")
    assert "did you mean k_gamma" in printed and "Traceback" not in printed
    assert "does not exist" in ros2("launch", "so3_observer", "playback.launch.py", "bag:=none")
    assert "usage: so3-observer" in ros2("run", "so3_observer", "so3-observer", "--help")


def test_playback_moves_our_earlier_outputs_aside(workspace, monkeypatch, tmp_path):
    from simulated import recording

    from so3_observer.launching.description import Setup

    monkeypatch.setitem(os.environ, "AMENT_PREFIX_PATH", workspace["AMENT_PREFIX_PATH"])
    write_bag(tmp_path / "bag", recording(duration=0.2)[1])
    arguments = {
        "namespace": "",
        "params_file": "",
        "bag": str(tmp_path / "bag"),
        "rate": "2",
        "loop": "true",
    }
    setup = Setup(arguments | {"imu_topic": "/imu/data"})
    command = setup.prepare_playback()
    assert {"--loop", "--clock", "/attitude:=/recorded/attitude", "/clock:=/recorded/clock"} <= set(
        command
    )
    assert not any(word.startswith(("/line_of_sight", "/imu/data:")) for word in command)
    assert (
        setup.parameters["estimate_frame"] == "so3_estimate_playback"
        and not setup.parameters["detect_markers"]
    )
    assert (
        "/line_of_sight:=/recorded/line_of_sight"
        in Setup(arguments | {"detect_markers": "true"}).prepare_playback()
    )
    assert Path(command[command.index("--qos-profile-overrides-path") + 1]).exists()
