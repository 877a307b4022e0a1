"""A stage's health on /diagnostics and, at a limited rate, in the log."""

import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from .base import BaseNode

PERIOD = 1.0  # s
LOG_PERIOD = 10.0  # s between lines on one cause
RECENT = 5.0  # s for which a problem keeps the status at WARN


class Diagnostics:
    """`stage` has `waiting_for` and `status`; `inputs` names the counts that must keep rising."""

    def __init__(self, node: BaseNode, stage: Any, inputs: tuple[str, ...]) -> None:
        self.message = "starting"
        self.latency: float | None = None  # s from the newest input's stamp to the node's clock
        self._node, self._stage, self._inputs = node, stage, inputs
        self._publisher = node.advertise(DiagnosticArray, "/diagnostics", 10)
        self._time = time.monotonic()
        self._counts: dict[str, int] = {}
        self._seen: dict[str, tuple[int, float]] = {}  # a cause's count, and when it last rose
        self._logged: dict[str, tuple[int, float]] = {}
        node.every(PERIOD, self._report)

    def note_stamp(self, stamp_ns: int) -> None:
        """Measure the latency on the first input after each report."""
        if self.latency is None:
            self.latency = (self._node.get_clock().now().nanoseconds - stamp_ns) / 1e9

    def _report(self) -> None:
        now = time.monotonic()
        counts = dict(self._stage.health.counts)
        rates = {
            name: (count - self._counts.get(name, 0)) / (now - self._time)
            for name, count in counts.items()
        }
        self._counts, self._time = counts, now
        problems = self._stage.health.problems
        for cause, problem in problems.items():
            if problem.count != self._seen.get(cause, (0, 0.0))[0]:
                self._seen[cause] = (problem.count, now)
            self._log(cause, problem.count, f"{problem.text} [{cause}, {problem.count}x]", now)
        # A few rejected sightings are the gate at work, and no cause for alarm.
        recent = [
            cause
            for cause in problems
            if now - self._seen[cause][1] < RECENT and cause != "outlier"
        ]
        complaints = [problems[cause].text for cause in recent]
        silent = [name for name in self._inputs if rates.get(name) == 0.0]
        if waiting := self._stage.waiting_for() or (silent and f"more {silent[0]} messages"):
            complaints.insert(0, f"waiting for {waiting}")
            self._log("waiting", hash(waiting), complaints[0], now)
        self.message = "; ".join(complaints) or "OK"
        if self._publisher.get_subscription_count():
            values = {f"{name} rate": f"{rate:.1f} Hz" for name, rate in rates.items()}
            values |= {f"{name} count": str(count) for name, count in counts.items()}
            if self.latency is not None:
                values["latency"] = f"{1e3 * self.latency:.1f} ms"
            values |= self._stage.status()
            values |= {f"problem: {cause}": str(item.count) for cause, item in problems.items()}
            self._publish(DiagnosticStatus.WARN if complaints else DiagnosticStatus.OK, values)
        self.latency = None

    def _log(self, cause: str, state: int, text: str, now: float) -> None:
        last_state, last_time = self._logged.get(cause, (0, -LOG_PERIOD))
        if state != last_state and now - last_time >= LOG_PERIOD:
            self._logged[cause] = (state, now)
            self._node.get_logger().warning(text)

    def _publish(self, level: bytes, values: dict[str, str]) -> None:
        node = self._node
        status = DiagnosticStatus(
            level=level,
            name=f"{node.get_namespace().rstrip('/')}/{node.get_name()}",
            message=self.message,
            hardware_id="so3_observer",
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = node.get_clock().now().to_msg()
        self._publisher.publish(array)
