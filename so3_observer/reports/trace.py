"""Scores a run against the truth, and keeps enough of it to plot, in constant memory."""

from collections import deque
from collections.abc import Callable
from typing import IO

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from ..geometry.poses import Pose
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
    """`points` has the columns TIME to TRUE_POSITION. `move_truth` needs a file as the `spool`."""

    def __init__(
        self,
        truth: Truth,
        true_bias: Floats | None = None,
        plot: bool = True,
        spool: IO[bytes] | None = None,
    ) -> None:
        self._spool = spool
        self.count = 0
        self.duration = 0.0
        self.last: Estimate | None = None
        self.last_error: float | None = None  # rad
        self.points = np.empty((0, TRUE_POSITION.stop))
        self._truth = truth
        self._true_bias = true_bias
        self._waiting: list[Estimate] = []
        self._previous_ns: int | None = None
        self._stride = 1 if plot or spool else 2**40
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

    def move_truth(self, pose: Pose) -> None:
        """Score the finished run again, with the truth moved by T_estimate_truth."""
        assert self._spool
        self._histogram[:] = self._position_histogram[:] = self._beyond = 0
        self._spool.seek(0)
        while data := self._spool.read(MAX_POINTS * TRUE_POSITION.stop * 8):
            rows = np.frombuffer(data).reshape(-1, TRUE_POSITION.stop)
            self._score(_with_truth_moved(rows, pose))
        self.points = _with_truth_moved(self.points, pose)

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
        is_scored, first = not np.isnan(truths[:, 0]).all(), -self.count % self._stride
        # Without a truth, only the rows that are plotted are needed.
        taken = slice(None) if is_scored else slice(first, None, self._stride)
        rows = self._rows(chunk[taken], times[taken], stamps[taken], truths[taken])
        if is_scored:
            self._score(rows)
            self._note_bias(chunk, steps, truths)
            if self._spool:
                self._spool.write(rows.tobytes())
            rows = rows[first :: self._stride]
        self.points = np.concatenate([self.points, rows])
        while len(self.points) > MAX_POINTS:
            self.points, self._stride = self.points[::2], 2 * self._stride
        self.count += count
        self.last, self._previous_ns, self.duration = chunk[-1], stamps[-1], float(times[-1])

    def _rows(self, chunk: list[Estimate], times: Array, stamps: Array, truths: Array) -> Array:
        rows = np.full((len(chunk), TRUE_POSITION.stop), np.nan)
        if not chunk:
            return rows
        rows[:, TIME], rows[:, TRUTH] = times, truths
        rows[:, QUAT.start : POSITION.stop] = [
            (*item.quat_xyzw, *item.bias, *item.covariance[::4], *(item.position or NOWHERE))
            for item in chunk
        ]
        rows[:, POSITION_SIGMAS] = [item.position_variances or NOWHERE for item in chunk]
        for variances in (SIGMAS, POSITION_SIGMAS):
            rows[:, variances] = np.abs(rows[:, variances]) ** 0.5
        if true_positions := getattr(self._truth, "positions", None):
            rows[:, TRUE_POSITION] = true_positions(stamps)
        return rows

    def _score(self, rows: Array) -> None:
        rows = rows[~np.isnan(rows[:, TRUTH.start])]
        if not len(rows):
            return
        self.last_error = float(error_angles(rows[-1, QUAT], rows[-1, TRUTH]))
        rows = rows[rows[:, TIME] >= SETTLE]
        vectors = error_vectors(rows[:, QUAT], rows[:, TRUTH])
        self._beyond += int((np.abs(vectors) > 3.0 * rows[:, SIGMAS] + MARGIN).any(axis=1).sum())
        np.add.at(self._histogram, np.searchsorted(EDGES, np.linalg.norm(vectors, axis=1)), 1)
        misses = np.linalg.norm(rows[:, POSITION] - rows[:, TRUE_POSITION], axis=1)
        np.add.at(self._position_histogram, np.searchsorted(EDGES, misses[misses >= 0]), 1)

    def _note_bias(self, chunk: list[Estimate], steps: Array, truths: Array) -> None:
        known = ~np.isnan(truths[:, 0])
        usable = known[1:] & known[:-1] & (steps[1:] > 0.0) & (steps[1:] < 0.1)
        if (span := steps[1:][usable].sum()) > 1.0:
            gyros = np.array([item.gyro for item in chunk])
            measured = 0.5 * (gyros[1:] + gyros[:-1]) * steps[1:, None]
            turned = batch.log(batch.multiply(batch.inverse(truths[:-1]), truths[1:]))
            self._biases.append((measured - turned)[usable].sum(axis=0) / span)


def _with_truth_moved(rows: Array, pose: Pose) -> Array:
    rows = rows.copy()
    rows[:, TRUTH] = batch.multiply(pose[1], rows[:, TRUTH])
    rows[:, TRUE_POSITION] = batch.rotate(pose[1], rows[:, TRUE_POSITION]) + pose[0]
    return rows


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
