"""Runs the simulator and the four nodes as separate processes, and scores what they publish."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from math import degrees, radians
from pathlib import Path
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Vector3Stamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from ..errors import InputError
from ..files import staging
from ..geometry import so3
from ..messages.records import SECOND, Estimate, read_imu, read_stamp
from ..parameters.parameter_files import format_parameters
from ..parameters.stage_settings import STAGE_SETTINGS
from ..reports.estimate_files import write_estimates
from ..reports.page import write_report
from ..reports.run_summary import error_facts
from ..reports.trace import Trace
from ..simulation.scene import Scene, SceneSettings
from ..simulation.sensors import Sensors
from ..summary import Summary

START_ERROR = so3.exp(so3.scaled(so3.unit((1.0, -2.0, 2.0)), radians(179.0)))
GOOD_ERROR = radians(1.0)
SHOWN = ("lock", "heading", "position", "sighting noise")
START_UP = 60.0  # s allowed on top of the run
SHOWN_TIMES = (0.0, 0.1, 0.25, 0.5, 1.0)  # s; then every two seconds


def run_demo(out: Path, parameters: Mapping[str, Any], scene: SceneSettings) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the nodes are ended too
    sensors = Sensors(Scene(scene))
    start = so3.multiply(sensors.truth(sensors.start_ns).tolist(), START_ERROR)
    os.environ.update(
        ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID=str(random.randint(20, 100))
    )
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    print(
        "Starting the simulator and four nodes, 179 degrees off. All data is simulated.", flush=True
    )
    trace = Trace(
        sensors.truth, so3.add(scene.gyro_bias, parameters.get("artificial_bias", so3.ZERO))
    )
    with ExitStack() as stack:
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        stack.callback(rclpy.shutdown)
        listener = _Listener(sensors)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        values = {"initial_attitude_xyzw": start, "detect_markers": scene.render, **parameters}
        if sensors.scene.drive:
            values.setdefault("odometry_topic", "odom")
        if not scene.has_mocap:
            (folder / "map.yaml").write_text(sensors.scene.map_text())
            values.setdefault("marker_map", str(folder / "map.yaml"))
        if scene.magnetometer:
            values.setdefault("use_magnetometer", True)
        nodes = {name: _start(stack, name, values, folder) for name in STAGE_SETTINGS}
        deadline = time.monotonic() + START_UP
        while len(listener.heard) < len(nodes):
            listener.spin(nodes, deadline)
        nodes["simulator"] = _start(stack, "simulator", asdict(scene), folder)
        scratch = stack.enter_context(staging(out))
        estimates = listener.listen(nodes, scene.duration + START_UP)
        for estimate in write_estimates(_shown(estimates, sensors, trace), scratch):
            trace.add(estimate)
        trace.finish()
        if trace.last is None:
            raise InputError("the nodes published no estimate")
        facts = error_facts(trace) | {
            name: listener.status[name] for name in SHOWN if name in listener.status
        }
        summary = Summary("Demo with simulated data, live over DDS", facts)
        summary.good = (trace.last_error or 0.0) < GOOD_ERROR
        summary.verdict = f"the estimate ends {degrees(trace.last_error or 0.0):.2f} degrees off"
        summary.next_step = f"open {out / 'report.html'}, then set up your rig with docs/rig.md"
        write_report(scratch / "report.html", summary, trace)
    print(summary)


def _start(stack: ExitStack, name: str, values: Mapping[str, Any], folder: Path) -> Any:
    file = folder / f"{name}.yaml"
    file.write_text(format_parameters(values, name))
    command = [sys.executable, "-m", "so3_observer.nodes.main", name]
    command += ["--ros-args", "--params-file", str(file), "--log-level", "error"]
    process = stack.enter_context(subprocess.Popen(command))
    stack.callback(process.terminate)
    return process


def _shown(estimates: Iterator[Estimate], sensors: Sensors, trace: Trace) -> Iterator[Estimate]:
    """Print the errors now and then."""
    times = list(SHOWN_TIMES)
    for estimate in estimates:
        elapsed = (estimate.stamp_ns - sensors.start_ns) / SECOND
        if elapsed >= times[0]:
            times = [later for later in times if later > elapsed] or [2.0 * (elapsed // 2.0 + 1.0)]
            angle = degrees(so3.distance(sensors.truth(estimate.stamp_ns), estimate.quat_xyzw))
            bias = so3.norm(so3.subtract(estimate.bias, trace.true_bias))
            print(
                f"{elapsed:6.2f} s   attitude error {angle:7.2f} deg   bias error {bias:.4f} rad/s",
                flush=True,
            )
        yield estimate


class _Listener:
    def __init__(self, sensors: Sensors) -> None:
        self.status: dict[str, str] = {}
        self.heard: set[str] = set()  # the nodes whose diagnostics have arrived
        self._sensors = sensors
        self._started = False
        self._bias = so3.ZERO
        self._estimates: list[Estimate] = []
        self._node = node = rclpy.create_node("demo")
        self._executor = rclpy.get_global_executor()
        self._executor.add_node(node)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_subscription(TFMessage, "/tf_static", self._on_start, latched)
        node.create_subscription(Vector3Stamped, "gyro_bias", self._on_bias, 1000)
        node.create_subscription(Imu, "imu/data", self._on_imu, 1000)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def listen(self, processes: Mapping[str, Any], timeout: float) -> Iterator[Estimate]:
        deadline = time.monotonic() + timeout
        while processes["simulator"].poll() != 0:
            self.spin(processes, deadline)
            if self._started:
                yield from self._estimates
                self._estimates.clear()

    def spin(self, processes: Mapping[str, Any], deadline: float) -> None:
        if failed := [name for name, process in processes.items() if process.poll()]:
            raise InputError(f"the {failed[0]} node stopped; its reason is above")
        if time.monotonic() > deadline:
            raise InputError("the nodes do not answer; does DDS work on this machine's loopback?")
        self._executor.spin_once(0.1)

    def _on_start(self, message: TFMessage) -> None:
        self._sensors.start_ns, self._started = read_stamp(message.transforms[0].header), True

    def _on_bias(self, message: Vector3Stamped) -> None:
        self._bias = (message.vector.x, message.vector.y, message.vector.z)

    def _on_imu(self, message: Imu) -> None:
        sample, q = read_imu(message), message.orientation
        gyro, covariance = so3.add(sample.gyro, self._bias), message.orientation_covariance.tolist()
        self._estimates.append(
            Estimate(sample.stamp_ns, (q.x, q.y, q.z, q.w), self._bias, gyro, None, covariance)
        )

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        self.heard.update(status.name for status in message.status)
        self.status |= {item.key: item.value for status in message.status for item in status.values}
