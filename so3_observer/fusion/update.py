"""The one update for every source: test ratio, robust weight, record and correction."""

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from .blocks import Block
from .gains import RICCATI, Gain
from .measurement import USED, Measurement, SourceRecord
from .state import State
from .tuning import GATE_SIGMAS, LINEAR, MAX_ITERATIONS


class Innovation:
    """A measurement against the state, in the errors z of the blocks that it touches.

    Attributes:
        jacobian: from z to the residual. z starts with the moving blocks, at the moment.
        observation: from the state's error to z.
        uncertainty: the covariance of z.
        squares: each group's mean square for a degree of freedom.
        explained: how much of that the estimate's own uncertainty explains.
    """

    def __init__(self, state: State, measurement: Measurement) -> None:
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
        if moment.time == state.time and used == moving:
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

    def take_as_exact(self, state: State, blocks: list[Block]) -> None:
        """Condition what the gain is made of on those blocks' present values."""
        indices = np.r_[tuple(block.span for block in blocks)]
        columns = state.covariance.take(indices, 1)
        seen = self.observation.dot(columns)
        weighted = np.linalg.solve(columns[indices] + 1e-12 * np.eye(len(indices)), seen.T)
        self.cross = self.cross - columns.dot(weighted)
        self.uncertainty = self.uncertainty - seen.dot(weighted)

    def ratios(self) -> Array:
        """Return each group's test ratio: its innovation over the gate."""
        expected = np.abs(self.explained + self.measurement.variances)
        return np.sqrt(2.0 * self.squares / expected) / GATE_SIGMAS


def update(
    state: State,
    measurement: Measurement | Innovation,
    record: SourceRecord | None = None,
    gain: Gain = RICCATI,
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
    information, gradient = _information(innovation.jacobian, measurement.residual, weights)
    if state.is_steady and (held := [block for block in state.blocks if block.is_held]):
        # With their doubt in the gain, the pose would slowly wander within that doubt.
        innovation.take_as_exact(state, held)
    matrix = gain.matrix(state, innovation, information)
    if measurement.linearise:
        matrix, information, gradient = _iterated(
            state, innovation, weights, (matrix, information, gradient)
        )
    state.restrict(matrix, measurement.moves)
    for block in measurement.considered:
        matrix[block.span] = 0.0
    # Joseph's form holds for any gain L: P <- (I - L W T) P (I - L W T)^T + L W L^T, where W is
    # the information and T the observation. The process noise up to the moment adds to the noise.
    response, noise = matrix.dot(information), measurement.moment.noise
    remaining = state.identity - response.dot(innovation.observation)
    covariance = remaining.dot(state.covariance).dot(remaining.T) + response.dot(matrix.T)
    if measurement.moment.turn_variance:
        moving = response[:, : len(noise)]
        covariance += moving.dot(noise).dot(moving.T)
    state.covariance = covariance
    state.correct(matrix.dot(gradient))


def _information(jacobian: Array, residual: Array, weights: Array) -> tuple[Array, Array]:
    """Return H^T N^-1 H and H^T N^-1 r."""
    weighted = jacobian.T * weights
    return weighted.dot(jacobian), weighted.dot(residual)


def _iterated(
    state: State, innovation: Innovation, weights: Array, first: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """Linearise again at the corrected pose, while the correction is large."""
    measurement, (matrix, information, gradient) = innovation.measurement, first
    assert measurement.linearise
    scales, error = np.repeat((1.0, 1.0 / measurement.distance), 3), np.zeros(6)
    for _ in range(MAX_ITERATIONS):
        step = innovation.observation[:6].dot(matrix.dot(gradient)) - error
        size = np.abs(step * scales).max()
        if size < LINEAR:
            break
        error = error + step / max(1.0, 2.0 * size)
        again = measurement.linearise(error)
        jacobian = innovation.stack(again)
        residual = again.residual + jacobian[:, :6].dot(error)
        jacobian[:, :3] += jacobian[:, 3:6].dot(batch.hat(error[3:]))  # as `State.correct` does
        information, gradient = _information(jacobian, residual, weights)
        matrix = RICCATI.matrix(state, innovation, information)
    return matrix, information, gradient
