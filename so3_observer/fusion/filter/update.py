"""The one update for every source: test ratio, robust weight, record and correction."""

from collections.abc import Callable

import numpy as np

from ...geometry import batch
from ...geometry.batch import Array
from ..tuning import GATE_SIGMAS
from .blocks import BlockState
from .measurement import Measurement
from .records import USED, SourceRecord

LINEAR = 0.02  # rad; a correction that moves the directions further is linearised again
MAX_ITERATIONS = 6  # of that; Gauss-Newton has converged by then, or never will


class Innovation:
    """A measurement against the state, in the errors z of the blocks that it touches.

    Attributes:
        jacobian: from z to the residual. z starts with the moving blocks, at the moment.
        observation: from the state's error to z.
        uncertainty: the covariance of z.
        squares: each group's mean square for a degree of freedom.
        explained: how much of that the estimate's own uncertainty explains.
    """

    def __init__(self, state: BlockState, measurement: Measurement) -> None:
        self.measurement, moment = measurement, measurement.moment
        moving, used = moment.transition.shape
        self._columns, indices = {}, list(range(moving))
        for block in filter(state.__contains__, measurement.jacobians):
            if block.span.start < moving:
                self._columns[block] = block.span
            else:
                self._columns[block] = slice(len(indices), len(indices) + block.size)
                indices += range(block.span.start, block.span.stop)
        self.observation = state.identity.take(indices, 0)
        self.jacobian = self.stack(measurement)
        self.is_current = moment.time == state.time and used == moving
        if self.is_current:
            self.cross = state.covariance.take(indices, 1)
            self.uncertainty = self.cross.take(indices, 0)
        else:
            self.observation[:moving, :used] = moment.transition
            self.cross = state.covariance.dot(self.observation.T)
            self.uncertainty = self.observation.dot(self.cross)
            self.uncertainty[:moving, :moving] += moment.noise
        self.squares = measurement.residual**2
        self.explained = np.abs((self.jacobian.dot(self.uncertainty) * self.jacobian).sum(axis=1))
        if measurement.rows is not None:
            starts = measurement.rows.cumsum() - measurement.rows
            self.squares = np.add.reduceat(self.squares, starts) / measurement.freedom
            self.explained = np.add.reduceat(self.explained, starts) / measurement.freedom

    def stack(self, measurement: Measurement) -> Array:
        """Return a measurement's Jacobians side by side, in the order of z."""
        jacobian = np.zeros((len(measurement.residual), len(self.observation)))
        for block, columns in self._columns.items():
            jacobian[:, columns] = measurement.jacobians[block]
        return jacobian

    def pose_rows(self) -> Array:
        """Return the rows from the state's error to that of the pose on which the model depends."""
        rows = self.observation[:6].copy()
        if origin := self.measurement.origin:
            rows[3:] -= self.observation[self._columns[origin]][:3]
        return rows

    def ratios(self) -> Array:
        """Return each group's test ratio: its innovation over the gate."""
        expected = np.abs(self.explained + self.measurement.variances)
        return np.sqrt(2.0 * self.squares / expected) / GATE_SIGMAS


Gain = Callable[[Innovation, Array], tuple[Array, Array, Array]]
"""From each row's weight N^-1 to L, W = H^T N^-1 H, and the state's error, L H^T N^-1 r."""


def update(
    state: BlockState,
    measurement: Measurement | Innovation,
    record: SourceRecord | None = None,
    gain: Gain | None = None,
) -> None:
    """Correct the state. A source that has had to judge its measurement first passes that on."""
    innovation = (
        measurement if isinstance(measurement, Innovation) else Innovation(state, measurement)
    )
    measurement, ratios = innovation.measurement, innovation.ratios()
    variances, worst = measurement.variances, float(ratios.max())
    if measurement.robust and worst > 1.0:
        # Weighed down and never shut out, since a hard gate can lock the filter out for good.
        excess = np.maximum(ratios, 1.0) ** 4
        variances = variances * excess + innovation.explained * (excess - 1.0)
    if record is not None:
        surprising = measurement.robust and worst > 1.0
        outcome = "weighed down: it disagrees with the estimate" if surprising else USED
        size = float(measurement.residual.dot(measurement.residual)) ** 0.5
        record.note(measurement.moment.time, outcome, size, worst)
    weights = 1.0 / variances
    if measurement.rows is not None:
        weights = weights.repeat(measurement.rows)
    matrix, information, error = (
        gain(innovation, weights) if gain else _kalman_gain(state, innovation, weights)
    )
    # Joseph's form holds for any gain L: P <- (I - L W T) P (I - L W T)^T + L W L^T, where T is
    # the observation. The process noise up to the moment adds to the noise.
    response, noise = matrix.dot(information), measurement.moment.noise
    remaining = state.identity - response.dot(innovation.observation)
    covariance = remaining.dot(state.covariance).dot(remaining.T) + response.dot(matrix.T)
    if not innovation.is_current:
        moving = response[:, : len(noise)]
        covariance += moving.dot(noise).dot(moving.T)
    state.covariance = covariance
    state.correct(error)


def _kalman_gain(
    state: BlockState, innovation: Innovation, weights: Array
) -> tuple[Array, Array, Array]:
    """L = P T^T (I + W T P T^T)^-1, linearised again at the corrected pose while that moves far."""
    measurement, jacobian = innovation.measurement, innovation.jacobian
    residual, error = measurement.residual, np.zeros(6)
    for iteration in range(MAX_ITERATIONS + 1):
        weighted = jacobian.T * weights
        information, gradient = weighted.dot(jacobian), weighted.dot(residual)
        damping = information.dot(innovation.uncertainty)
        damping.ravel()[:: len(damping) + 1] += 1.0
        matrix = innovation.cross.dot(np.linalg.inv(damping))
        if not measurement.linearise or iteration == MAX_ITERATIONS:
            break
        step = innovation.pose_rows().dot(matrix.dot(gradient)) - error
        size = max(np.abs(step[:3]).max(), np.abs(step[3:]).max() / measurement.distance)
        if size < LINEAR:
            break
        error = error + step / max(1.0, 2.0 * size)
        again = measurement.linearise(error)
        jacobian = innovation.stack(again)
        residual = again.residual + jacobian[:, :6].dot(error)
        jacobian[:, :3] += jacobian[:, 3:6].dot(batch.hat(error[3:]))  # the invariant error's
    state.restrict(matrix, measurement.moves)
    return matrix, information, matrix.dot(gradient)
