"""Says whether a recording will work: its streams' timing, and the stages' own diagnostics."""

from collections import deque
from collections.abc import Mapping
from math import degrees
from pathlib import Path
from statistics import median
from typing import Any

from ..bags.playback import Playback
from ..bags.reader import Bag
from ..reports.summary import Summary, warnings_of
from ..sensors.messages import SECOND, read_stamp
from ..stages.pipeline import Pipeline

# Problems that the estimate rides out. Any other calls for a change, unless it is rare.
HARMLESS = {
    "outlier", "gravity_outlier", "acceleration", "camera_silent", "position_jump", "position_gap",
    "position_missing", "position_too_new", "occluded", "unknown_marker", "duplicate_marker",
    "imu_shared_stamp", "imu_frame_empty", "no_calibration",
}  # fmt: skip
NOISY_SIGHTINGS = 0.5  # degrees
SHOWN = ("markers seen", "markers known", "markers unknown", "suspect markers", "mean acceleration")


class _Timing:
    """One topic's rate, longest gap and delay from stamp to reception."""

    def __init__(self) -> None:
        self._count = self._first = self._last = self._gap = 0
        self._delays: deque[int] = deque(maxlen=1000)

    def add(self, arrival_ns: int, message: Any) -> None:
        self._gap = max(self._gap, arrival_ns - self._last) if self._count else 0
        self._first, self._last = self._first or arrival_ns, arrival_ns
        self._count += 1
        for item in message[:1] if isinstance(message, list) else [message]:
            stamp_ns = read_stamp(item.header) if hasattr(item, "header") else item.stamp_ns
            self._delays.append(arrival_ns - stamp_ns)

    def __str__(self) -> str:
        if self._last == self._first or not self._delays:
            return f"{self._count} message(s)"
        rate = (self._count - 1) * SECOND / (self._last - self._first)
        return (
            f"{rate:.1f} Hz, longest gap {self._gap / SECOND:.2f} s, received "
            f"{median(self._delays) / SECOND:+.3f} s from its stamps"
        )


def check(path: Path, parameters: Mapping[str, Any], progress: bool) -> tuple[Summary, bool]:
    """Return the findings, and whether the recording works as it is."""
    with Bag(path) as bag:
        playback = Playback(bag, parameters)
        pipeline = Pipeline(playback.parameters)
        timings = {topic: _Timing() for topic in playback.roles}
        count = observed = 0
        for _ in playback.run(pipeline, progress, lambda topic, *rest: timings[topic].add(*rest)):
            count += 1
            observed += pipeline.observer.filter.heading_observed
    status = pipeline.status()
    facts = {topic: f"{role}: {timings[topic]}" for topic, role in playback.roles.items()}
    facts |= {name: status[name] for name in SHOWN if name in status}
    facts["heading observed"] = f"{100 * observed / max(count, 1):.0f}% of the time"
    warnings = bag.notes + warnings_of(pipeline)
    causes = [cause for cause in pipeline.problems() if cause not in HARMLESS]
    if observed:
        facts["sighting noise"] = status["sighting noise"]
        facts["theorem 1"] = status["theorem 1"]
        if degrees(pipeline.observer.filter.gate.variance**0.5) > NOISY_SIGHTINGS:
            causes.append("sighting noise")
            warnings.append(
                "the lines of sight fit poorly: unless the positions are that noisy, run "
                "`so3-observer calibrate` for the mounting and the time offsets"
            )
    if not count:
        facts["verdict"] = "gives no estimate"
    elif not observed:
        facts["verdict"] = "gives tilt only"
        warnings += [
            f"missing: {missing}"
            for stage in (pipeline.observer, pipeline.reference)
            if (missing := stage.waiting_for())
        ]
    else:
        facts["verdict"] = f"needs attention: {', '.join(causes)}" if causes else "will work"
    return Summary(f"Check of {path.resolve().name}", facts, warnings), bool(
        observed and not causes
    )
