"""The live nodes on simulated data, over DDS on loopback (Linux).

`overhead` compares the observer node with idle_observer.py. `load` runs all four nodes with a fast
IMU, 1080p images and ten mocap bodies. Messages are serialised beforehand, to spare the CPU.
"""

import argparse
import os
import random
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import QuaternionStamped, Vector3Stamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Imu

from so3_observer.nodes.simulator_node import BUILDER
from so3_observer.parameters.stage_settings import GravitySettings, ReferenceSettings
from so3_observer.sensors.messages import Directions
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, TF, TF_STATIC, Event, Sensors
from so3_observer.stages.gravity_stage import GravityStage
from so3_observer.stages.reference_stage import ReferenceStage

HERE = Path(__file__).parent
NODE = [sys.executable, "-m", "so3_observer.nodes.main"]
Packet = tuple[int, str, type, bytes]


def packet(event: Event, topic: str = "") -> Packet:
    if hasattr(event.data, "vector"):
        header = BUILDER.header(event.data.stamp_ns, event.data.frame)
        message = Vector3Stamped(
            header=header, vector=BUILDER.geometry("Vector3", event.data.vector)
        )
    else:
        message = BUILDER.build(event)
    return event.arrival_ns, topic or event.topic, type(message), serialize_message(message)


def observer_inputs(events: Iterable[Event]) -> Iterator[Packet]:
    """Add what the gravity and reference nodes would publish, half a millisecond later."""
    gravity, reference = GravityStage(GravitySettings()), ReferenceStage(ReferenceSettings())
    for event in events:
        yield packet(event)
        later = event.arrival_ns + 500_000
        if event.topic == IMU:
            yield packet(Event(later, "gravity_direction", gravity.process(event.data)))
            continue
        seen = event.topic == LINE_OF_SIGHT
        outputs = (
            reference.add_sightings(event.data)
            if seen
            else reference.add_transforms(event.data, event.topic == TF_STATIC)
        )
        for output in outputs:
            topic = (
                "reference_directions" if isinstance(output, Directions) else "gravity_reference"
            )
            yield packet(Event(later, LINE_OF_SIGHT, output), topic)


@contextmanager
def running(*commands: list[str]) -> Iterator[list[subprocess.Popen]]:
    quiet = ["--ros-args", "--log-level", "error"]
    processes = [subprocess.Popen(command + quiet) for command in commands]
    try:
        yield processes
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def usage(process: subprocess.Popen) -> tuple[float, float]:
    """Return a process's CPU seconds so far, and its private memory in MB."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().split()
    anonymous = Path(f"/proc/{process.pid}/status").read_text().split("RssAnon:")[1].split()[0]
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK"), int(anonymous) / 1024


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
    for type_, topic in ((Imu, "imu/data"), (Vector3Stamped, "gyro_bias")) if also else ():
        node.create_subscription(type_, topic, lambda _: None, 1)  # Never read; it makes them sent.
    executor = rclpy.executors.SingleThreadedExecutor()
    executor.add_node(sink)
    done = threading.Event()

    def listen() -> None:
        while not done.is_set():
            executor.spin_once(0.5)

    listener = threading.Thread(target=listen)
    listener.start()
    while not all(publisher.get_subscription_count() for publisher in publishers.values()):
        time.sleep(0.2)
    time.sleep(4.0)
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
        "growth": np.subtract(after, middle)[:, 1],
        "status": {s.name: {item.key: item.value for item in s.values} for s in statuses},
    }


def overhead(seconds: float) -> None:
    events = Sensors(Scene(SceneSettings(duration=seconds / 3, render=False)))
    packets = sorted(observer_inputs(events), key=lambda item: item[0])
    commands = {
        "idle": [sys.executable, str(HERE / "idle_observer.py")],
        "observer": [*NODE, "observer"],
    }
    results: dict[str, list] = {name: [] for name in commands}
    for _ in range(3):
        for name, command in commands.items():
            with running(command) as processes:
                run = drive(packets, processes, also=True)
            results[name].append(
                [run["cpu"][0] / run["sent"], *np.percentile(run["latencies"], (50, 99))]
            )
    idle, ours = (1e6 * np.median(results[name], axis=0) for name in commands)
    for label, theirs, mine in zip(("CPU a sample", "median latency", "p99 latency"), idle, ours):
        print(f"{label}: idle {theirs:.0f} us, observer {mine:.0f} us, ratio {mine / theirs:.2f}")


def load(seconds: float, imu_rate: float, apart: bool) -> None:
    scene = SceneSettings(
        duration=seconds, imu_rate=imu_rate, mocap_rate=200, image_size=(1920, 1080)
    )
    packets = []
    for event in Sensors(Scene(scene)):
        parts = [event.data]
        if event.topic == TF:
            bodies = event.data + [event.data[0]._replace(child=f"body_{n}") for n in range(7)]
            parts = [[body] for body in bodies] if apart else [bodies]
        packets += [packet(event._replace(data=part)) for part in parts]
    names = ("marker", "gravity", "reference", "observer")
    with running(*([*NODE, name] for name in names)) as processes:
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
    print("final error against mocap:", status["/observer"].get("error against mocap"))
    for name, cpu, growth in zip(names, run["cpu"], run["growth"]):
        print(f"{name}: {cpu / run['elapsed']:.0%} of a core, {growth:+.1f} MB in the second half")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("overhead", "load"))
    parser.add_argument("--seconds", type=float, default=60.0, help="a minute of load holds 4 GB")
    parser.add_argument("--imu-rate", type=float, default=1000.0)
    parser.add_argument("--apart", action="store_true", help="one /tf message for each body")
    arguments = parser.parse_args()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(random.randint(20, 100))
    os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(HERE.parent / "config/fastdds_localhost.xml")
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    rclpy.init()
    if arguments.what == "overhead":
        overhead(arguments.seconds)
    else:
        load(arguments.seconds, arguments.imu_rate, arguments.apart)
    rclpy.shutdown()


if __name__ == "__main__":
    main()
