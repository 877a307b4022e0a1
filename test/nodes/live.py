"""Starts nodes as processes, and talks to them as a user's own node would."""

import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock

from so3_observer.geometry import so3
from so3_observer.messages.records import read_attitude, read_stamp
from so3_observer.nodes.base import message_class
from so3_observer.nodes.simulator_node import BUILDER
from so3_observer.parameters.parameter_files import format_parameters
from so3_observer.simulation.ros_messages import TYPES
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, TF, TF_STATIC

CORE = ("gravity", "reference", "observer")


class Processes:
    """Closing ends them by id, and fails if any wrote a traceback or did not end cleanly."""

    def __init__(self, folder):
        self._folder = folder
        self._logs = {}

    def run(self, command, **options):
        log = self._folder / f"process{len(self._logs)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                command, stdout=file, stderr=file, start_new_session=True, **options
            )
        self._logs[process] = log
        return process

    def node(self, names, *arguments, env=None, **parameters):
        command = [sys.executable, "-m", "so3_observer.nodes.main", names, "--ros-args", *arguments]
        if parameters:
            file = self._folder / f"parameters{len(self._logs)}.yaml"
            file.write_text(format_parameters(parameters, names))
            command += ["--params-file", str(file)]
        return self.run(command, env=env)

    def log(self, process):
        return self._logs[process].read_text()

    def close(self):
        running = [process for process in self._logs if process.poll() is None]
        for process in running:
            process.send_signal(signal.SIGINT)
        for process in running:
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            if process.poll() is None:  # with the nodes that a launch has started
                os.killpg(process.pid, signal.SIGKILL)
        for process in self._logs:
            assert "Traceback" not in self.log(process), self.log(process)
        assert [process.wait() for process in running] == [0] * len(running)


class Probe:
    def __init__(self):
        self.node = rclpy.create_node("probe")
        self.heard = defaultdict(list)
        self.diagnostics = {}
        self._publishers = {}
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)

    def close(self):
        self._executor.shutdown()
        self.node.destroy_node()

    def listen(self, type_, topic, qos=5000):
        self.node.create_subscription(type_, topic, self.heard[topic].append, qos)
        return self.heard[topic]

    def until(self, condition, timeout=40.0):
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, self.diagnostics
            self._executor.spin_once(0.02)

    def spin(self, seconds):
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self._executor.spin_once(left)

    def await_nodes(self, *names):
        for name in names:
            self.diagnostics.pop(name, None)
        self.until(lambda: all(name in self.diagnostics for name in names))

    def status(self, name):
        """Return a node's next diagnostics."""
        self.await_nodes(name)
        return self.diagnostics[name]

    def call(self, type_, service, request):
        client = self.node.create_client(type_, service)
        self.until(client.service_is_ready)
        for _ in range(5):  # DDS may lose the first reply while it is still matching.
            future, deadline = client.call_async(request), time.monotonic() + 4.0
            self.until(lambda future=future, end=deadline: future.done() or time.monotonic() > end)
            if future.done():
                return future.result()
        raise TimeoutError(service)

    def publisher(self, topic, type_=None, subscribers=0, reliable=True, latched=False):
        if topic not in self._publishers:
            qos = QoSProfile(depth=2000)
            qos.reliability = (
                ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
            )
            qos.durability = (
                DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
            )
            self._publishers[topic] = self.node.create_publisher(
                type_ or message_class(TYPES[topic]), topic, qos
            )
        self.until(lambda: self._publishers[topic].get_subscription_count() >= subscribers)
        return self._publishers[topic]

    def connect(self, reliable=True, latched=True):
        """Advertise a bag's topics, and wait for the three nodes behind the marker node."""
        self.publisher(TF_STATIC, latched=latched)
        for topic in (IMU, TF, LINE_OF_SIGHT):
            self.publisher(topic, subscribers=2, reliable=reliable)
        self.await_nodes(*(f"/{name}" for name in CORE))

    def play(self, events, rate=1.0, clock=False):
        """Publish events at their pace, as `ros2 bag play` does."""
        messages = [(event, BUILDER.build(event)) for event in events]
        start, first_ns = time.monotonic(), messages[0][0].arrival_ns
        for event, message in messages:
            self.spin(start + (event.arrival_ns - first_ns) / 1e9 / rate - time.monotonic())
            self.publisher(event.topic).publish(message)
            if clock and event.topic == TF:
                stamp = BUILDER.header(event.arrival_ns, "").stamp
                self.publisher("/clock", Clock).publish(Clock(clock=stamp))

    def await_stamp(self, topic, stamp_ns):
        heard = self.heard[topic]
        self.until(lambda: heard and read_stamp(heard[-1].header) == stamp_ns)

    def _on_diagnostics(self, message):
        for status in message.status:
            values = {item.key: item.value for item in status.values}
            self.diagnostics[status.name] = {
                "message": status.message,
                "level": status.level,
                **values,
            }


def last_imu_stamp(events):
    return next(event.data.stamp_ns for event in reversed(events) if event.topic == IMU)


def attitude_error(sensors, message):
    """Return a QuaternionStamped's error in degrees."""
    return np.degrees(
        so3.distance(read_attitude(message), sensors.truth(read_stamp(message.header)))
    )
