"""Scores a run against the truth, and keeps enough of it to plot, in constant memory."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from ..geometry.so3 import Floats
from ..sensors.messages import SECOND, Estimate

SETTLE = 15.0  # s that the score leaves out
MAX_POINTS = 4000
EDGES = np.geomspace(1e-6, np.pi, 20_001)  # rad; a percentile is exact to 0.04 percent

Truth = Callable[[Array], Array]
"""From stamps in ns to quaternions, NaN where there is none."""


class Trace:
    """`points` has rows of time, quaternion (4), bias (3), sigma, true quaternion (4)."""

    def __init__(
        self, truth: Truth | None, true_bias: Floats | None = None, plot: bool = True
    ) -> None:
        self.count = 0
        self.duration = 0.0
        self.last: Estimate | None = None
        self.last_error: float | None = None  # rad
        self.points = np.empty((0, 13))
        self._truth = truth
        self._true_bias = true_bias
        self._waiting: list[Estimate] = []
        self._previous_ns: int | None = None
        self._stride = 1 if plot else 2**40
        self._histogram = np.zeros(len(EDGES) + 1, dtype=np.int64)
        self._biases: deque[Array] = deque(maxlen=3600)

    def add(self, estimate: Estimate) -> None:
        waiting = self._waiting
        waiting.append(estimate)
        if abs(estimate.stamp_ns - waiting[0].stamp_ns) > 4 * SECOND or len(waiting) > 20_000:
            self._take(len(waiting) * 7 // 8)  # The mocap may not have caught up with the rest.

    def finish(self) -> None:
        if self._waiting:
            self._take(len(self._waiting))

    def percentile(self, percent: float) -> float | None:
        """Return a percentile of the attitude error in radians, from SETTLE on."""
        below = np.cumsum(self._histogram)
        if not below[-1]:
            return None
        return float(EDGES[min(np.searchsorted(below, below[-1] * percent / 100), len(EDGES) - 1)])

    @property
    def bias_is_given(self) -> bool:
        return self._true_bias is not None

    @property
    def true_bias(self) -> Array:
        """As given, or else the median of the gyro less the truth's rate; None with neither."""
        if self._true_bias is not None:
            return np.array(self._true_bias)
        return np.median(self._biases, axis=0) if self._biases else None

    def _take(self, count: int) -> None:
        chunk, self._waiting = self._waiting[:count], self._waiting[count:]
        stamps = np.array([item.stamp_ns for item in chunk])
        steps = np.diff(stamps, prepend=self._previous_ns or stamps[0]) / SECOND
        steps[(steps < 0.0) | (steps > 60.0)] = 0.0  # Time runs on across a jump.
        times = self.duration + np.cumsum(steps)
        truths = self._truth(stamps) if self._truth else np.full((count, 4), np.nan)
        known = ~np.isnan(truths[:, 0])
        if known.any():
            self._score(chunk, times, steps, truths, known)
        first = -self.count % self._stride
        rows = [
            (time, *item.quat_xyzw, *item.bias, abs(sum(item.covariance[::4])) ** 0.5, *truth)
            for time, item, truth in zip(
                times[first :: self._stride].tolist(),
                chunk[first :: self._stride],
                truths[first :: self._stride].tolist(),
            )
        ]
        self.points = np.concatenate([self.points, np.reshape(rows, (-1, 13))])
        while len(self.points) > MAX_POINTS:
            self.points, self._stride = self.points[::2], 2 * self._stride
        self.count += count
        self.last, self._previous_ns, self.duration = chunk[-1], stamps[-1], float(times[-1])

    def _score(
        self, chunk: list[Estimate], times: Array, steps: Array, truths: Array, known: Array
    ) -> None:
        errors = error_angles(np.array([item.quat_xyzw for item in chunk]), truths)
        self.last_error = float(errors[known][-1])
        np.add.at(self._histogram, np.searchsorted(EDGES, errors[known & (times >= SETTLE)]), 1)
        usable = known[1:] & known[:-1] & (steps[1:] > 0.0) & (steps[1:] < 0.1)
        if (span := steps[1:][usable].sum()) > 1.0:
            gyros = np.array([item.gyro for item in chunk])
            measured = 0.5 * (gyros[1:] + gyros[:-1]) * steps[1:, None]
            turned = batch.log(batch.multiply(batch.inverse(truths[:-1]), truths[1:]))
            self._biases.append((measured - turned)[usable].sum(axis=0) / span)


def error_angles(quats_xyzw: Array, truths_xyzw: Array) -> Array:
    difference = batch.multiply(quats_xyzw, batch.inverse(truths_xyzw))
    return np.linalg.norm(batch.log(difference), axis=-1)
