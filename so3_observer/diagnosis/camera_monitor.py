"""Watches one camera's lines of sight for a frozen picture and for a clock that drifts."""

from collections import deque
from math import inf, radians

import numpy as np

from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health
from ..messages.records import Directions
from .stuck import StuckDetector

STUCK_REPEATS = 1  # no real picture is the same twice
STUCK_TURN = radians(0.2)  # the same picture after such a turn is an old one
COARSE_TURN = radians(1.5)  # the same for a detector that has repeated itself before
FROZEN_TIME = 0.5  # s; a driver that doubles a frame now and then deserves no warning
WINDOW = 2.0  # s in which some image is not held up, so that the least age is the clocks' own
LEAST_WINDOWS, MAX_WINDOWS = 5, 300
LEAST_DRIFT = 0.012  # s in all: 0.7 degrees at 1 rad/s
STRAIGHT = 0.1  # of that drift, that the ages may stray from a straight line


class CameraMonitor:
    def __init__(self, name: str, health: Health) -> None:
        self._name, self._health = name, health
        self.last_time = -inf
        self.age = 0.0  # s, of the newest image when it came
        self._stuck = StuckDetector(STUCK_REPEATS)
        self._first_copy: tuple[float, Floats] = (0.0, so3.IDENTITY)
        self._frozen = self._repeating = False
        self._harmless = 0  # runs of repeats that have ended by themselves
        self._window = (-inf, inf)  # its start, and the least age in it
        self._ages: deque[tuple[float, float]] = deque(maxlen=MAX_WINDOWS)

    def is_frozen(self, seen: Directions, time: float, quat_xyzw: Floats, settled: bool) -> bool:
        """Return whether an image only repeats the last. `quat_xyzw` is the present attitude."""
        if not seen.vectors:
            return False
        stuck = self._stuck.is_stuck(
            (*seen.vectors[min(seen.vectors)], *seen.vectors[max(seen.vectors)])
        )
        if not self._stuck.repeats:
            self._harmless += self._repeating and not self._frozen
            self._first_copy, self._frozen, self._repeating = (time, quat_xyzw), False, False
            return False
        (since, quat_then), self._repeating = self._first_copy, True
        if not settled:  # Until the bias is known, the estimate turns by itself.
            self._first_copy = (since, quat_then := quat_xyzw)
        turn = so3.distance(quat_xyzw, quat_then)
        # A detector that gives whole pixels repeats itself whenever the camera is nearly still.
        self._frozen |= turn > COARSE_TURN if self._harmless else stuck or turn > STUCK_TURN
        if self._frozen and time - since > FROZEN_TIME:
            self._health.warn(
                "camera_frozen",
                f"the camera {self._name!r} is frozen: it repeats the same picture with new "
                "stamps, and is left out; restart its driver",
            )
        return self._frozen

    def note_age(self, time: float, age: float) -> None:
        self.last_time, self.age = time, age
        start, least = self._window
        if 0.0 <= time - start < WINDOW:
            self._window = (start, min(least, age))
            return
        self._window = (time, age)
        if time - start > 10.0 * WINDOW:
            self._ages.clear()
            return
        self._ages.append((start, least))
        if len(self._ages) >= LEAST_WINDOWS and abs(least - self._ages[0][1]) > LEAST_DRIFT:
            self._judge_drift()

    def _judge_drift(self) -> None:
        """Load makes the ages jump about. A clock moves them along a straight line."""
        times, ages = np.transpose(self._ages) - np.mean(self._ages, axis=0)[:, None]
        slope = times.dot(ages) / times.dot(times)
        drift = abs(slope) * (times[-1] - times[0])
        if drift > LEAST_DRIFT and np.std(ages - slope * times) < STRAIGHT * drift:
            self._health.warn(
                "camera_clock_drift",
                f"the clock of the camera {self._name!r} drifts against the IMU's by "
                f"{-1e3 * slope:+.2f} ms a second, {1e3 * drift:.0f} ms so far; no fixed offset "
                "mends that. Stamp both from one clock",
            )
