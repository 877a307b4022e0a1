"""Scores a run against the truth, and keeps enough of it to plot, in constant memory."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from ..geometry.so3 import Floats
from ..messages.records import SECOND, Estimate

SETTLE = 15.0  # s that the score leaves out
WAIT = 4 * SECOND  # for which estimates are gathered before they are scored
MAX_POINTS = 4000
EDGES = np.geomspace(1e-6, np.pi, 20_001)  # rad; a percentile is exact to 0.04 percent
MARGIN = np.radians(0.5)  # for the truth's own error, beside three sigma
TIME, QUAT, BIAS, SIGMAS, POSITION, TRUTH = (
    0,
    slice(1, 5),
    slice(5, 8),
    slice(8, 11),
    slice(11, 14),
    slice(14, 18),
)
POSITION_SIGMAS, TRUE_POSITION = slice(18, 21), slice(21, 24)
NOWHERE = (np.nan,) * 3

Truth = Callable[[Array], Array]
"""From stamps in ns to quaternions, NaN where there is none."""


class Trace:
    """`points` has the columns TIME to TRUE_POSITION."""

    def __init__(self, truth: Truth, true_bias: Floats | None = None, plot: bool = True) -> None:
        self.count = 0
        self.duration = 0.0
        self.last: Estimate | None = None
        self.last_error: float | None = None  # rad
        self.points = np.empty((0, TRUE_POSITION.stop))
        self._truth = truth
        self._true_bias = true_bias
        self._waiting: list[Estimate] = []
        self._previous_ns: int | None = None
        self._stride = 1 if plot else 2**40
        self._histogram = np.zeros(len(EDGES) + 1, dtype=np.int64)
        self._position_histogram = self._histogram.copy()
        self._beyond = 0
        self._biases: deque[Array] = deque(maxlen=3600)

    def add(self, estimate: Estimate) -> None:
        waiting = self._waiting
        waiting.append(estimate)
        if abs(estimate.stamp_ns - waiting[0].stamp_ns) > WAIT or len(waiting) > 20_000:
            self._take(len(waiting) * 7 // 8)  # The mocap may not have caught up with the rest.

    def finish(self) -> None:
        if self._waiting:
            self._take(len(self._waiting))

    def percentile(self, percent: float) -> float | None:
        """Return a percentile of the attitude error in radians, from SETTLE on."""
        return _percentile(self._histogram, percent)

    def median_position_error(self) -> float | None:
        """Return it in metres, up to 3, over the times at which there is a position."""
        return _percentile(self._position_histogram, 50)

    def share_beyond(self) -> float:
        """Return the share of scored samples beyond three sigma and MARGIN about any axis."""
        return self._beyond / max(int(self._histogram.sum()), 1)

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
        truths = self._truth(stamps)
        known = ~np.isnan(truths[:, 0])
        true_positions = getattr(self._truth, "positions", None)
        places = true_positions(stamps) if true_positions else np.full((len(chunk), 3), np.nan)
        if known.any():
            self._score(chunk, times, steps, truths, places)
        first = -self.count % self._stride
        rows = [
            (
                time,
                *item.quat_xyzw,
                *item.bias,
                *np.abs(item.covariance[::4]) ** 0.5,
                *(item.position or NOWHERE),
                *truth,
                *np.abs(item.position_variances or NOWHERE) ** 0.5,
                *place,
            )
            for time, item, truth, place in zip(
                times[first :: self._stride].tolist(),
                chunk[first :: self._stride],
                truths[first :: self._stride].tolist(),
                places[first :: self._stride].tolist(),
            )
        ]
        self.points = np.concatenate([self.points, np.reshape(rows, (-1, TRUE_POSITION.stop))])
        while len(self.points) > MAX_POINTS:
            self.points, self._stride = self.points[::2], 2 * self._stride
        self.count += count
        self.last, self._previous_ns, self.duration = chunk[-1], stamps[-1], float(times[-1])

    def _score(
        self, chunk: list[Estimate], times: Array, steps: Array, truths: Array, places: Array
    ) -> None:
        known = ~np.isnan(truths[:, 0])
        vectors = error_vectors(np.array([item.quat_xyzw for item in chunk]), truths)
        errors, scored = np.linalg.norm(vectors, axis=1), known & (times >= SETTLE)
        sigmas = np.abs([item.covariance[::4] for item in chunk]) ** 0.5
        self._beyond += int((np.abs(vectors) > 3.0 * sigmas + MARGIN)[scored].any(axis=1).sum())
        misses = np.linalg.norm([item.position or NOWHERE for item in chunk] - places, axis=1)
        np.add.at(
            self._position_histogram, np.searchsorted(EDGES, misses[scored & (misses >= 0)]), 1
        )
        self.last_error = float(errors[known][-1])
        np.add.at(self._histogram, np.searchsorted(EDGES, errors[scored]), 1)
        usable = known[1:] & known[:-1] & (steps[1:] > 0.0) & (steps[1:] < 0.1)
        if (span := steps[1:][usable].sum()) > 1.0:
            gyros = np.array([item.gyro for item in chunk])
            measured = 0.5 * (gyros[1:] + gyros[:-1]) * steps[1:, None]
            turned = batch.log(batch.multiply(batch.inverse(truths[:-1]), truths[1:]))
            self._biases.append((measured - turned)[usable].sum(axis=0) / span)


def error_vectors(quats_xyzw: Array, truths_xyzw: Array) -> Array:
    """Return the errors as rotation vectors in the world frame."""
    return batch.log(batch.multiply(quats_xyzw, batch.inverse(truths_xyzw)))


def error_angles(quats_xyzw: Array, truths_xyzw: Array) -> Array:
    return np.linalg.norm(error_vectors(quats_xyzw, truths_xyzw), axis=-1)


def _percentile(histogram: Array, percent: float) -> float | None:
    below = np.cumsum(histogram)
    if not below[-1]:
        return None
    return float(EDGES[min(np.searchsorted(below, below[-1] * percent / 100), len(EDGES) - 1)])
