"""The live nodes on simulated data, over DDS on loopback (Linux).

`overhead` holds the three nodes behind the marker node, and all four, against floor.py.
`load` runs all four with a fast IMU, 1080p images and ten mocap bodies. Messages are serialised
beforehand, to spare the CPU.
"""

import argparse
import os
import random
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from floor import OUTPUTS
from geometry_msgs.msg import QuaternionStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message, serialize_message
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from so3_observer.nodes.simulator_node import BUILDER
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import IMU, TF, TF_STATIC, Event, Sensors

HERE = Path(__file__).parent
NODE = [sys.executable, "-m", "so3_observer.nodes.main"]
PROFILE = "FASTRTPS_DEFAULT_PROFILES_FILE"
CORE = ("gravity", "reference", "observer")
ROBOT = {"robot": "differential", "markers": 8, "pause": 1.0}
CASES = {
    "floor": {},
    "with a mocap": {},
    "without": {"mocap": False},
    "a wheeled robot": ROBOT,
    "the same, all four nodes with pictures": ROBOT | {"render": True},
}
Packet = tuple[int, str, type, bytes]


def packet(event: Event) -> Packet:
    message = BUILDER.build(event)
    return event.arrival_ns, event.topic, type(message), serialize_message(message)


def nodes(names: Iterable[str], scene: Scene, folder: str) -> list[list[str]]:
    """Return the commands of some nodes. Without a mocap, they get the scene's marker map."""
    Path(folder, "map.yaml").write_text(scene.map_text())
    given = [] if scene.settings.has_mocap else [f"marker_map:={folder}/map.yaml"]
    if scene.drive:
        given += ["odometry_topic:=odom", "odom_frame:=odom", "base_frame:=base_link"]
    parameters = [word for item in given for word in ("--ros-args", "-p", item)]
    return [[*NODE, name, *parameters] for name in names]


@contextmanager
def running(*commands: list[str]) -> Iterator[list[subprocess.Popen]]:
    quiet = ["--ros-args", "--log-level", "error"]
    large = os.environ | {PROFILE: str(HERE.parent / "config/fastdds_localhost.xml")}
    plain = {name: value for name, value in large.items() if name != PROFILE}
    processes = [
        subprocess.Popen(words + quiet, env=large if "marker" in words else plain)
        for words in commands
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def usage(process: subprocess.Popen) -> tuple[float, float]:
    """Return a process's CPU seconds so far, and its resident memory in MiB."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().split()
    resident = Path(f"/proc/{process.pid}/status").read_text().split("VmRSS:")[1].split()[0]
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK"), int(resident) / 1024


def drive(packets: list[Packet], processes: list[subprocess.Popen], also: bool) -> dict:
    """Publish in real time; return the latencies, the processes' usage and their diagnostics."""
    node, sink = (
        rclpy.create_node("driver"),
        rclpy.create_node("sink", start_parameter_services=False),
    )
    qos = QoSProfile(depth=2000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    types = {topic: type_ for _, topic, type_, _ in packets}
    publishers = {
        topic: node.create_publisher(
            type_, topic, qos if topic == TF_STATIC else 2 if "image" in topic else 2000
        )
        for topic, type_ in types.items()
    }
    sent, latencies, reports = {}, [], []

    def on_attitude(data: bytes) -> None:
        latencies.append(time.perf_counter() - sent[struct.unpack_from("<iI", data, 4)])

    sink.create_subscription(QuaternionStamped, "attitude", on_attitude, 5000, raw=True)
    sink.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 100, raw=True)
    for topic, type_ in [*OUTPUTS.items(), ("/tf", TFMessage), ("markers", MarkerArray)][1:] * also:
        node.create_subscription(type_, topic, lambda _: None, 1)  # Never read; it makes them sent.
    executor = rclpy.executors.SingleThreadedExecutor()
    executor.add_node(sink)
    done = threading.Event()

    def listen() -> None:
        while not done.is_set():
            executor.spin_once(0.5)

    listener = threading.Thread(target=listen)
    listener.start()
    while not publishers[IMU].get_subscription_count():
        time.sleep(0.2)
    time.sleep(6.0)
    before, start, middle = [usage(process) for process in processes], time.perf_counter(), None
    for index, (arrival_ns, topic, _, data) in enumerate(packets):
        if (wait := start + (arrival_ns - packets[0][0]) / 1e9 - time.perf_counter()) > 0:
            time.sleep(wait)
        if topic == IMU:
            sent[struct.unpack_from("<iI", data, 4)] = time.perf_counter()
        publishers[topic].publish(data)
        if index == len(packets) // 2:
            middle = [usage(process) for process in processes]
    elapsed, after = time.perf_counter() - start, [usage(process) for process in processes]
    time.sleep(3.0)
    done.set()
    listener.join()
    executor.shutdown()
    node.destroy_node()
    sink.destroy_node()
    statuses = (deserialize_message(data, DiagnosticArray).status[0] for data in reports)
    return {
        "sent": len(sent),
        "elapsed": elapsed,
        "latencies": np.array(latencies),
        "cpu": np.subtract(after, before)[:, 0],
        "memory": np.array(after)[:, 1],
        "growth": np.subtract(after, middle)[:, 1],
        "status": {s.name: {item.key: item.value for item in s.values} for s in statuses},
    }


def overhead(seconds: float, folder: str) -> None:
    """Each figure is the median of three runs, which take turns."""
    cases = {}
    for name, options in CASES.items():
        scene = Scene(SceneSettings(duration=seconds / 3, **{"render": False} | options))
        names, own = ("marker",) * scene.settings.render + CORE, tempfile.mkdtemp(dir=folder)
        commands = (
            [[sys.executable, str(HERE / "floor.py")]]
            if name == "floor"
            else nodes(names, scene, own)
        )
        cases[name] = (list(map(packet, Sensors(scene))), commands, [])
    for _ in range(3):
        for packets, commands, rows in cases.values():
            with running(*commands) as processes:
                run = drive(packets, processes, also=True)
            cores, latency = run["cpu"] / run["elapsed"], 1e3 * np.median(run["latencies"])
            rows.append([cores.sum(), run["memory"].max(), latency, *cores])
    floor = np.median(cases["floor"][2], axis=0)
    for name, (*_, rows) in cases.items():
        figures = np.median(rows, axis=0)
        ratios = figures[:3] / floor[:3]
        print(
            f"{name}: {figures[0]:.3f} of a core ({ratios[0]:.2f} times; {figures[3:].round(3)}), "
            f"largest process {figures[1]:.0f} MiB ({ratios[1]:.2f}), "
            f"median latency {figures[2]:.2f} ms ({ratios[2]:.2f})"
        )


def load(seconds: float, imu_rate: float, apart: bool, mocap: bool, folder: str) -> None:
    scene = Scene(
        SceneSettings(
            duration=seconds,
            imu_rate=imu_rate,
            mocap_rate=200,
            image_size=(1920, 1080),
            mocap=mocap,
        )
    )
    packets = []
    for event in Sensors(scene):
        parts = [event.data]
        if event.topic == TF:
            bodies = event.data + [event.data[0]._replace(child=f"body_{n}") for n in range(7)]
            parts = [[body] for body in bodies] if apart else [bodies]
        packets += [packet(event._replace(data=part)) for part in parts]
    names = ("marker", *CORE)
    with running(*nodes(names, scene, folder)) as processes:
        run = drive(packets, processes, also=False)
    status, latencies = run["status"], 1e3 * run["latencies"]
    print(f"{run['sent']} IMU samples sent in {run['elapsed']:.1f} s;", end=" ")
    print(
        *(f"{name} took {status['/' + name]['imu count']};" for name in ("gravity", "observer")),
        end=" ",
    )
    print(
        f"{len(latencies)} attitudes; "
        f"{status['/marker']['images count']} of {30 * seconds:.0f} images"
    )
    print(
        "latency, ms: median {:.1f}, p99 {:.1f}, worst {:.1f}".format(
            *np.percentile(latencies, (50, 99, 100))
        )
    )
    print(
        {key: status["/observer"].get(key) for key in ("lock", "position", "error against mocap")}
    )
    for name, cpu, growth in zip(names, run["cpu"], run["growth"]):
        print(f"{name}: {cpu / run['elapsed']:.0%} of a core, {growth:+.1f} MB in the second half")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("overhead", "load"))
    parser.add_argument("--seconds", type=float, default=60.0, help="a minute of load holds 4 GB")
    parser.add_argument("--imu-rate", type=float, default=1000.0)
    parser.add_argument("--apart", action="store_true", help="one /tf message for each body")
    parser.add_argument("--no-mocap", action="store_true", help="the load with a marker map alone")
    arguments = parser.parse_args()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(random.randint(20, 100))
    os.environ[PROFILE] = str(HERE.parent / "config/fastdds_localhost.xml")
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    rclpy.init()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.what == "overhead":
            overhead(arguments.seconds, folder)
        else:
            load(
                arguments.seconds,
                arguments.imu_rate,
                arguments.apart,
                not arguments.no_mocap,
                folder,
            )
    rclpy.shutdown()


if __name__ == "__main__":
    main()
