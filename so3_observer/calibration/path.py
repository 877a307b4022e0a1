"""The path: poses and velocities at nodes, which the IMU carries to any time between them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..models.imu import GAP, MIN_FORCE_WALK, MIN_RATE_WALK, gap_variance
from .least_squares import Slope, State

STRETCH = 5.0  # s in which the biases and the wheels' scale are constant
RATE_SPAN = 0.05  # s over which a rate is averaged; its noise would pass for motion
GAP_TAILS = 3.0  # covariance inflation in a gap, since real motion has heavy tails
PIECES = 3  # of a span, for its Jacobians
NEGLIGIBLE = 0.004  # s over which the IMU's errors do not show
_IMU_ERRORS = ("stretch.gyro_bias", "imu.gyro_matrix", "stretch.force_bias", "imu.force_errors")


class Increments(NamedTuple):
    """What the IMU measured from one time to another, in its axes at the first."""

    turn: Array
    velocity: Array
    position: Array


class Poses(NamedTuple):
    """The IMU at some times, in the world frame."""

    nodes: Array  # that carry it there
    quats: Array
    positions: Array
    velocities: Array
    rates: Array
    spans: Array  # s from the node
    travels: Array  # the part of the position that turns with the node

    def later(self, turn: Array, shift: Array) -> Array:
        """Return the Jacobian of the time, from those of a turn and of a shift."""
        return turn @ self.rates[..., None] + shift @ self.velocities[..., None]


class Path:
    """With no IMU, each node is a picture's pose and nothing joins them."""

    def __init__(self, times: Array, imu: Array | None, quat_world_level: so3.Floats) -> None:
        self.times, self.imu, self.quat_world_level = times, imu, quat_world_level
        self.stretches = self.stretch_at(times)
        self._key: list[Array] = []
        if imu is not None:
            self._steps = np.diff(imu[:, :1], axis=0)
            self._means = 0.5 * (imu[1:, 1:] + imu[:-1, 1:])
            self._sample_stretches = self.stretch_at(imu[:-1, 0])
            self._stamps = imu[:, 0].copy()
            self._sums = np.asfortranarray(_running(self._means * self._steps))
            self._lost = _running(self._gap_variances())

    def stretch_at(self, times: Array) -> Array:
        return ((np.clip(times, *self.times[[0, -1]]) - self.times[0]) // STRETCH).astype(int)

    def nearest(self, times: Array) -> Array:
        return np.searchsorted(0.5 * (self.times[1:] + self.times[:-1]), times)

    def gravity(self, state: State) -> tuple[Array, Array]:
        """Return it in the world frame, and its Jacobian by the world's tilt."""
        R_world_level = np.array(so3.matrix(self.quat_world_level))
        down = so3.GRAVITY * np.array(so3.rotate(so3.exp((*state["tilt"][0], 0.0)), so3.DOWN))
        return R_world_level @ down, -R_world_level @ batch.hat(down)[:, :2]

    def raw_sums(self, start: Array, end: Array) -> Array:
        """Return the integrals of the rate and the force as they were measured."""
        return self._change(self._sums, start, end)

    def gap_variances(self, start: Array, end: Array) -> Array:
        """Return what lost samples add to the variances of those two, on each axis."""
        return self._change(self._lost, start, end)

    def gyro_attitudes(self, state: State, times: Array) -> Array:
        return self._integrals_at(state, times)[0]

    def increments(self, state: State, start: Array, end: Array) -> Increments:
        (first, once, twice), (second, once_later, twice_later) = (
            self._integrals_at(state, times) for times in (start, end)
        )
        back, spans = batch.inverse(first), (end - start)[:, None]
        return Increments(
            batch.multiply(back, second),
            batch.rotate(back, once_later - once),
            batch.rotate(back, twice_later - twice - once * spans),
        )

    def imu_slopes(
        self, state: State, nodes: Array, end: Array, by_increments: Array
    ) -> Iterator[Slope]:
        """Turn a Jacobian by the increments from some nodes into those by the IMU's errors.

        Its columns are a further turn, in the axes at the node, then the velocity and the position.
        """
        start, count = self.times[nodes], len(nodes)
        edges = np.linspace(start, end, PIECES + 1)
        step, jacobian = ((end - start) / PIECES)[:, None, None], np.zeros((count, 9, 21))
        turn, velocity, position = np.split(jacobian, 3, axis=1)
        pushes = np.diff([self.increments(state, start, edge).velocity for edge in edges], axis=0)
        for (first, last), pushed in zip(pairwise(edges), pushes):
            to_node = batch.matrix(self.increments(state, start, 0.5 * (first + last)).turn)
            turns, forces = np.hsplit(self.raw_sums(first, last), 2)
            by_matrix = (to_node[..., None] * turns[:, None, None]).reshape(count, 3, 9)
            turned = np.concatenate([-step * to_node, by_matrix], axis=2)
            by_force = [-step * to_node, to_node * forces[:, None], -to_node @ batch.hat(forces)]
            tipped = -batch.hat(pushed) @ (turn[..., :12] + 0.5 * turned)
            gained = np.concatenate([tipped, *by_force], axis=2)
            position += step * (velocity + 0.5 * gained)
            velocity += gained
            turn[..., :12] += turned
        parts = np.split(
            by_increments @ jacobian * (np.abs(step) > NEGLIGIBLE / PIECES), [3, 12, 15], axis=2
        )
        for name, part in zip(_IMU_ERRORS, parts):
            yield Slope(name, self.stretches[nodes] * name.startswith("stretch"), part)

    def slopes(self, state: State, poses: Poses, turn: Array, shift: Array) -> Iterator[Slope]:
        """Turn the Jacobians of a turn and a shift of some poses into those of the unknowns."""
        nodes, spans = poses.nodes, poses.spans[:, None, None]
        yield Slope("node.attitude", nodes, turn - shift @ batch.hat(poses.travels))
        yield Slope("node.position", nodes, shift)
        if self.imu is not None:
            yield Slope("node.velocity", nodes, shift * spans)
            yield Slope("tilt", 0 * nodes, shift @ self.gravity(state)[1] * 0.5 * spans**2)
            to_world = batch.matrix(state["node.attitude"][nodes])
            by_increments = np.concatenate([turn @ to_world, 0.0 * shift, shift @ to_world], axis=2)
            yield from self.imu_slopes(state, nodes, self.times[nodes] + poses.spans, by_increments)

    def at(self, state: State, nodes: Array, times: Array) -> Poses:
        quats, positions = state["node.attitude"][nodes], state["node.position"][nodes]
        zeros = np.zeros_like(positions)
        if self.imu is None:
            return Poses(nodes, quats, positions, zeros, zeros, zeros[:, 0], zeros)
        start, gravity = self.times[nodes], self.gravity(state)[0]
        turn, pushed, travels = self.increments(state, start, times)
        spans, velocities = (times - start)[:, None], state["node.velocity"][nodes]
        travels, later = batch.rotate(quats, travels), batch.multiply(quats, turn)
        rates = self.raw_sums(times - 0.5 * RATE_SPAN, times + 0.5 * RATE_SPAN)[:, :3] / RATE_SPAN
        rates = rates @ state["imu.gyro_matrix"].reshape(3, 3).T
        return Poses(
            nodes,
            later,
            positions + (velocities + 0.5 * gravity * spans) * spans + travels,
            velocities + gravity * spans + batch.rotate(quats, pushed),
            batch.rotate(later, rates - state["stretch.gyro_bias"][self.stretches[nodes]]),
            spans[:, 0],
            travels,
        )

    def _change(self, running: Array, start: Array, end: Array) -> Array:
        at_end, at_start = (
            batch.interpolate_vectors(self._stamps, running, times) for times in (end, start)
        )
        return at_end - at_start

    def _integrals_at(self, state: State, times: Array) -> tuple[Array, Array, Array]:
        """Return the attitude by the gyro alone, and the force in that frame integrated twice."""
        key = [state[name] for name in _IMU_ERRORS]
        if not (self._key and all(new is old for new, old in zip(key, self._key))):
            self._key, self._integrals = key, self._integrate(*key)
        stamps = self._stamps
        steps = np.clip(np.searchsorted(stamps, times) - 1, 0, len(stamps) - 2)
        rates, forces, quats, once, twice = (column[steps] for column in self._integrals)
        dt = (times - stamps[steps])[:, None]
        return (
            batch.multiply(quats, batch.exp(rates * dt)),
            once + forces * dt,
            twice + (once + 0.5 * forces * dt) * dt,
        )

    def _integrate(
        self, gyro_bias: Array, gyro_matrix: Array, force_bias: Array, force_errors: Array
    ) -> tuple[Array, ...]:
        steps, stretches = self._steps, self._sample_stretches
        rates = self._means[:, :3] @ gyro_matrix.reshape(3, 3).T - gyro_bias[stretches]
        quats = batch.accumulate(np.vstack([so3.IDENTITY, batch.exp(rates * steps)]))
        forces = self._means[:, 3:] @ force_matrix(force_errors).T - force_bias[stretches]
        forces = batch.rotate(batch.unit(quats[1:] + quats[:-1]), forces)
        once = _running(forces * steps)
        return rates, forces, quats, once, _running((once[:-1] + 0.5 * forces * steps) * steps)

    def _gap_variances(self) -> Array:
        """In a gap the rate and the force are random walks, as lively as they are elsewhere."""
        assert self.imu is not None
        grid = np.arange(self.imu[0, 0], self.imu[-1, 0] + 3.0 * RATE_SPAN, RATE_SPAN)
        means = self.raw_sums(grid[:-1], grid[1:]) / RATE_SPAN
        walks = (np.diff(means, axis=0) ** 2).reshape(-1, 2, 3).mean(axis=(0, 2)) / RATE_SPAN
        is_gap = self._steps > max(GAP, 1.5 * np.median(self._steps))
        walks = GAP_TAILS * np.maximum(walks, (MIN_RATE_WALK, MIN_FORCE_WALK))
        return is_gap * gap_variance(walks, self._steps)


def force_matrix(errors: Array) -> Array:
    """From the accelerometer's three scales, and its small turn against the IMU's frame."""
    return np.diag(1.0 + errors[0, :3]) + batch.hat(errors[0, 3:])


def _running(pieces: Array) -> Array:
    return np.vstack([np.zeros(pieces.shape[1]), np.cumsum(pieces, axis=0)])
