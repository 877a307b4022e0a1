"""A stage's health on /diagnostics and, at a limited rate, in the log."""

import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from ..health import ROUTINE
from ..messages.records import SECOND
from .base import BaseNode

PERIOD = 1.0  # s
LOG_PERIOD = 10.0  # s between lines on one cause
RECENT = 5.0  # s for which a problem keeps the status at WARN
PATIENCE = 6.0  # s of waiting before it is logged; the inputs of a launch do not start together
JUMP_TIME = 2.5  # s after a seek or a loop in which the inputs are expected to be out of step
OUT_OF_STEP = (
    *("imu_time_jump", "imu_gap", "camera_clock", "mocap_clock", "magnetometer_clock"),
    *("position_missing", "position_gap", "position_too_new", "position_jump"),
    "gravity_outlier",
)


class Diagnostics:
    """`stage` has `health`, `waiting_for` and `status`; `input_` names the count that must rise."""

    def __init__(self, node: BaseNode, stage: Any, input_: str) -> None:
        self.message = "starting"
        self.latency: float | None = None  # s from the newest input's stamp to the node's clock
        self._node, self._stage, self._input = node, stage, input_
        self._output = node.advertise(DiagnosticArray, "/diagnostics", 10)
        self._time = self._content_time = time.monotonic()
        self._ros_ns = 0
        self._counts: dict[str, int] = {}
        self._seen: dict[str, tuple[int, float]] = {}  # a cause's count, and when it last rose
        self._logged: dict[str, tuple[int, float]] = {}
        node.every(PERIOD, self._report)

    def note_stamp(self, stamp_ns: int) -> None:
        """Measure the latency on the first input after each report."""
        if self.latency is None:
            self.latency = (self._node.now_ns() - stamp_ns) / 1e9

    def _report(self) -> None:
        now, ros_ns, health = time.monotonic(), self._node.now_ns(), self._stage.health
        counts = dict(health.counts)
        rates = {
            name: (count - self._counts.get(name, 0)) / (now - self._time)
            for name, count in counts.items()
        }
        paused = ros_ns == self._ros_ns and not rates.get(self._input)
        self._counts, self._time, self._ros_ns = counts, now, ros_ns
        complaints = self._complaints(now)
        waiting = self._stage.waiting_for()
        if not waiting and rates.get(self._input) == 0.0:
            waiting = f"more {self._input} messages"
        if paused or not waiting:
            self._content_time = now
        if paused:
            complaints = ["paused: /clock stands still"]
        elif waiting:
            complaints.insert(0, f"waiting for {waiting}")
            if now - self._content_time > PATIENCE:
                self._log("waiting", hash(waiting), complaints[0], now)
        self.message = "; ".join(complaints) or "OK"
        if self._output.wanted():
            values = {f"{name} rate": f"{rate:.1f} Hz" for name, rate in rates.items()}
            values |= {f"{name} count": str(count) for name, count in counts.items()}
            if self.latency is not None:
                values["latency"] = f"{1e3 * self.latency:.1f} ms"
            values |= self._stage.status()
            values |= {f"problem: {key}": str(item.count) for key, item in health.problems.items()}
            self._publish(bool(complaints) and not paused, values)
        self.latency = None

    def _complaints(self, now: float) -> list[str]:
        node, health = self._node, self._stage.health
        lag_ns, node.worst_lag_ns = node.worst_lag_ns, 0
        if lag_ns:
            health.warn(
                "overloaded",
                f"this node is overloaded: its inputs waited {lag_ns / SECOND:.1f} s, and its "
                "output is late and thinned. Lower the rate, or free a core",
            )
        # Its own queues overflow when a node is behind, and that is no fault of the sensors.
        if lag_ns or (node.on_simulated_time and now - node.jump_time < JUMP_TIME):
            for cause in health.problems.keys() & OUT_OF_STEP:
                if cause in self._seen:
                    health.problems[cause].count = self._seen[cause][0]
                else:
                    del health.problems[cause]
        for cause, problem in health.problems.items():
            text = f"{problem.text} [{cause}, {problem.count}x]"
            if problem.count == self._seen.get(cause, (0, 0.0))[0]:
                continue
            if cause not in ROUTINE:
                self._log(cause, problem.count, text, now)
            elif cause not in self._seen:
                node.get_logger().info(text)
            self._seen[cause] = (problem.count, now)
        return [
            problem.text
            for cause, problem in health.problems.items()
            if now - self._seen[cause][1] < RECENT and cause not in ROUTINE
        ]

    def _log(self, cause: str, state: int, text: str, now: float) -> None:
        last_state, last_time = self._logged.get(cause, (0, -LOG_PERIOD))
        if state != last_state and now - last_time >= LOG_PERIOD:
            self._logged[cause] = (state, now)
            self._node.get_logger().warning(text)

    def _publish(self, warn: bool, values: dict[str, str]) -> None:
        node = self._node
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if warn else DiagnosticStatus.OK,
            name=f"{node.get_namespace().rstrip('/')}/{node.get_name()}",
            message=self.message,
            hardware_id="so3_observer",
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = node.get_clock().now().to_msg()
        self._output.publish(array)
