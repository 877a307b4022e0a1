"""The simulator node: it publishes the simulated sensors in real time."""

import time
from array import array
from collections.abc import Iterator
from typing import Any

import cv2

from ..simulation import sensors
from ..simulation.ros_messages import TYPES, MessageBuilder
from ..simulation.scene import Scene, SceneSettings
from .base import BaseNode, message_class

MAX_WAIT = 20.0  # s for the four nodes to subscribe
LINGER = 0.5  # s after the last subscription, and after the last message


def _make(type_name: str, **fields: Any) -> Any:
    if "data" in fields:
        fields["data"] = array("B", fields["data"].tobytes())
    if "d" in fields:
        fields["d"] = fields["d"].tolist()
    return message_class(type_name)(**fields)


BUILDER = MessageBuilder(_make)


class SimulatorNode(BaseNode):
    def __init__(self) -> None:
        super().__init__("simulator", SceneSettings)
        cv2.setNumThreads(1)
        settings = self.settings
        topics = [sensors.IMAGE, sensors.CAMERA_INFO] * settings.render
        topics += [sensors.LINE_OF_SIGHT] * (settings.rear_camera or not settings.render)
        topics += [sensors.MAGNETOMETER] * settings.magnetometer
        topics += [sensors.ODOMETRY] * (settings.robot != "none")
        self._outputs = {
            topic: self.advertise(
                message_class(TYPES[topic]),
                topic,
                2 if topic == sensors.IMAGE else 200,
                latched=topic == sensors.TF_STATIC,
            )
            for topic in (sensors.IMU, sensors.TF, sensors.TF_STATIC, *topics)
        }
        self._start_time = time.monotonic() + MAX_WAIT
        self._events: Iterator[sensors.Event] | None = None
        self._next: sensors.Event | None = None
        self._clock_offset_ns = 0
        self._end_time = float("inf")
        self.every(0.004, self._tick)

    def _tick(self) -> None:
        now = time.monotonic()
        if self._events is None:
            self._start_when_heard(now)
            return
        for _ in range(100):
            if (
                self._next is None
                or self._next.arrival_ns > time.monotonic_ns() + self._clock_offset_ns
            ):
                break
            self._outputs[self._next.topic].publish(BUILDER.build(self._next))
            self._next = next(self._events, None)
        if self._next is None:
            self._end_time = min(self._end_time, now + LINGER)
            if now > self._end_time:
                self.finished = True

    def _start_when_heard(self, now: float) -> None:
        counts = {topic: output.wanted() for topic, output in self._outputs.items()}
        counts.pop(sensors.ODOMETRY, None)  # The same is on TF, so nobody need listen.
        if (
            min(counts.values()) >= 1
            and min(counts[sensors.IMU], counts[sensors.TF], counts[sensors.TF_STATIC]) >= 2
        ):
            self._start_time = min(self._start_time, now + LINGER)
        if now >= self._start_time:
            start_ns = time.time_ns() + 10**9 // 2
            self._clock_offset_ns = time.time_ns() - time.monotonic_ns()
            self._events = iter(sensors.Sensors(Scene(self.settings), start_ns))
            self._next = next(self._events)
            self.get_logger().info("publishing simulated sensors")
