"""colcon build, then the real `ros2 launch`, `ros2 param`, `ros2 topic` and a tf2_ros listener."""

import re
import shutil
import subprocess
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from rclpy.time import Time
from simulated import map_file, recording

from so3_observer.bags.writer import write_bag
from so3_observer.geometry import so3
from so3_observer.messages.records import read_stamp
from so3_observer.parameters.parameter_files import format_parameters
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import LINE_OF_SIGHT, ODOMETRY, Sensors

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


@pytest.mark.skipif(not find_spec("rosbag2_py"), reason="`ros2 bag` is not installed")
def test_playback_records_and_ends_with_its_bag(launch, processes, cli, tmp_path):
    write_bag(tmp_path / "bag", recording(duration=8.0)[1])
    process = launch("playback", "bag:=bag/bag.mcap", "rviz:=false", "record:=again")
    assert process.wait(90) == 0
    assert "The bag has ended" in processes.log(process) and "WARN" not in processes.log(process)
    assert "will work" in cli("check", tmp_path / "again")


@pytest.mark.parametrize("recipe", ["Nav2", "robot_localization"])
def test_the_manuals_recipe_holds_with_no_marker(recipe, launch, processes, probe, tmp_path):
    """The robot sees a marker for 5 s. Then it stands for 30 s and drives for 30 s, with none."""
    from ament_index_python import get_package_prefix, get_packages_with_prefixes
    from tf2_ros import Buffer, TransformListener

    manual, theirs = (ROOT / "docs/wheels.md").read_text(), []
    if recipe == "Nav2":  # The launch arguments of step 4, and what `survey` writes to rig.yaml.
        command = re.search(r"\*\*4\. Launch.*?```sh(.*?)```", manual, re.S)[1]
        given = dict(re.findall(r"(\w+):=(\S+)", command)) | {"rviz": "false"}
        given |= {"params_file": "robot.yaml"}
        arguments = [f"{name}:={value}" for name, value in given.items()]
        (tmp_path / "robot.yaml").write_text(format_parameters({"odometry_topic": "odom"}, ""))
    else:
        if recipe not in get_packages_with_prefixes():
            pytest.skip("robot_localization is not installed")
        ours, *theirs = re.findall(r"```yaml\n(.*?)```", manual.split(f"## {recipe}")[1], re.S)
        (tmp_path / "robot.yaml").write_text(ours)
        (tmp_path / "ekf.yaml").write_text(theirs[0])
        ekf = f"{get_package_prefix(recipe)}/lib/{recipe}/ekf_node"
        processes.run([ekf, "--ros-args", "--params-file", str(tmp_path / "ekf.yaml")])
        arguments = ["params_file:=robot.yaml"]
    scene = Scene(
        SceneSettings(
            robot="differential",
            markers=4,
            pause=35.0,
            duration=65.0,
            render=False,
            imu_rate=100.0,
            camera_rate=10.0,
        )
    )
    map_ = map_file(Sensors(scene), tmp_path)
    process = launch("observer", *arguments, f"marker_map:={map_}", "detect_markers:=false")
    buffer, rows = Buffer(), []
    TransformListener(buffer, probe.node)
    probe.publisher(ODOMETRY, subscribers=2 * len(theirs))
    probe.connect()
    sensors = Sensors(scene, time.time_ns())

    def look():
        if buffer.can_transform("map", "base_link", Time()):
            found = buffer.lookup_transform("map", "base_link", Time())
            at = (read_stamp(found.header) - sensors.start_ns) / 1e9
            (x, y, _), quat = scene.drive.pose(at)
            place, q = found.transform.translation, found.transform.rotation
            turn = np.degrees(so3.distance((q.x, q.y, q.z, q.w), quat))
            rows.append((at, place.x - x, place.y - y, place.z, turn))

    probe.node.create_timer(0.2, look)
    hidden = (
        e._replace(data=e.data._replace(vectors={}))
        if e.topic == LINE_OF_SIGHT and e.arrival_ns > sensors.start_ns + 5e9
        else e
        for e in sensors
    )
    probe.play(hidden)
    rows = np.array(rows)
    parked, driving = rows[(rows[:, 0] > 7.0) & (rows[:, 0] < 35.0)], rows[rows[:, 0] >= 35.0]
    print(
        "parked: moves by",
        np.ptp(parked, axis=0)[1:],
        "driving: off by",
        np.abs(driving).max(axis=0)[1:],
    )
    assert rows[0, 0] < 5.0 and rows[-1, 0] > 64.0 and np.diff(rows[:, 0]).max() < 1.0
    assert np.ptp(parked[:, 1:3], axis=0).max() < 0.02
    assert np.abs(rows[:, 3]).max() <= 0.01 * len(theirs)  # Our own correction is exactly planar.
    assert np.abs(driving[:, 1:3]).max() < 0.8 and driving[:, 4].max() < 4.0
    assert "odom_frame_missing" not in processes.log(process)
