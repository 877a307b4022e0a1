"""The terms that join the path's nodes or tie them down: the IMU, the wheels, the positions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..fusion.aiding.position import MIN_POSITION_SIGMA
from ..fusion.tuning import LONG_MEMORY, STEP, UNKNOWN_SPEED
from ..geometry import batch, so3
from ..geometry.batch import Array
from ..models.imu import noise_densities
from ..models.wheels import FIRST_SLIP, MIN_SLIP, STANDSTILL, slip_effort, wheel_velocity
from ..parameters.filter_settings import FilterSettings
from .least_squares import Slope, State, Term
from .path import STRETCH, Path, force_matrix
from .recording import Odometry

QUIETEST = 0.2  # of the noise that the parameters give the IMU
GYRO_AXES_SIGMA = 0.002  # rad between those axes and the frame of a drawing or a mocap
SLIP_TIME = 0.5  # s that a slip lasts, at most
STILL_RATE = 2e-4  # rad/s of a base whose wheels stand still


class ImuIncrements(Term):
    """From each node to the next: the turn, the change of velocity, and the rest of the travel."""

    convex = True

    def __init__(self, path: Path, settings: FilterSettings) -> None:
        self._path, start, end = path, path.times[:-1], path.times[1:]
        super().__init__(start, np.repeat([0, 1, 1], 3), (1.0, 1.0), QUIETEST)
        self._dt = dt = (end - start)[:, None]
        means = path.raw_sums(start, end) / dt
        departures = means - np.median(means, axis=0)
        sizes = np.linalg.norm(departures.reshape(-1, 2, 3), axis=2).T
        self._measured = np.column_stack(noise_densities(settings, *sizes)) * dt
        self._lost = path.gap_variances(start, end)

    def scales(self) -> Array:
        turn, push = (self._measured * self.levels**2 + self._lost).T ** -0.5
        return np.column_stack([turn, push, push * 12.0**0.5 / self._dt[:, 0]]).repeat(3, axis=1)

    def evaluate(self, state: State) -> Iterator[Any]:
        path, dt = self._path, self._dt
        quats, positions, velocities = (
            state[f"node.{name}"] for name in ("attitude", "position", "velocity")
        )
        turn, pushed, travel = path.increments(state, path.times[:-1], path.times[1:])
        (gravity, by_tilt), back = path.gravity(state), batch.inverse(quats[:-1])
        change = np.diff(velocities, axis=0) - gravity * dt
        bend = np.diff(positions, axis=0) - 0.5 * (velocities[1:] + velocities[:-1]) * dt
        misses = np.hstack(
            [
                batch.log(batch.multiply(batch.multiply(back, quats[1:]), batch.inverse(turn))),
                batch.rotate(back, change) - pushed,
                batch.rotate(back, bend) - (travel - 0.5 * pushed * dt),
            ]
        )
        # In the sensors' own units, or a smaller scale would seem to fit better, having less noise.
        matrices = [
            state["imu.gyro_matrix"].reshape(3, 3),
            *[force_matrix(state["imu.force_errors"])] * 2,
        ]
        to_sensor = np.linalg.inv(block_diag(*matrices))
        yield (misses := misses @ to_sensor.T)
        to_body, dt = batch.matrix(back), dt[..., None]
        first, zero, one = np.arange(len(dt)), np.zeros_like(to_body), np.zeros(len(dt), int)

        def slope(name: str, rows: Array, *parts: Array) -> Slope:
            return Slope(name, rows, to_sensor @ np.concatenate(parts, axis=1))

        swung = (to_body @ batch.hat(change), to_body @ batch.hat(bend))
        yield slope("node.attitude", first, -to_body, *swung)
        yield slope("node.attitude", first + 1, to_body, zero, zero)
        yield slope("node.position", first, zero, zero, -to_body)
        yield slope("node.position", first + 1, zero, zero, to_body)
        yield slope("node.velocity", first, zero, -to_body, -0.5 * dt * to_body)
        yield slope("node.velocity", first + 1, zero, to_body, -0.5 * dt * to_body)
        yield slope("tilt", one, zero[..., :2], -dt * to_body @ by_tilt, zero[..., :2])
        by_increments = -identities(len(dt), 9)
        by_increments[:, 6:, 3:6] = 0.5 * dt * np.eye(3)
        yield from path.imu_slopes(state, first, path.times[1:], to_sensor @ by_increments)
        by_units = np.eye(3)[..., None] * misses[:, None, None, :3]
        yield slope("imu.gyro_matrix", one, -by_units.reshape(-1, 3, 9), np.zeros((len(dt), 6, 9)))
        by_units = [
            np.concatenate([-np.eye(3) * part[:, None], batch.hat(part)], axis=2)
            for part in np.hsplit(misses, 3)[1:]
        ]
        yield slope("imu.force_errors", one, 0.0 * by_units[0], *by_units)


class GyroAxes(Term):
    """The IMU's frame is the gyro's own, as the nodes take it: its matrix hardly turns it."""

    convex = True

    def __init__(self, first_matrix: Array) -> None:
        super().__init__(np.zeros(1), np.zeros(3, int), [GYRO_AXES_SIGMA], None)
        halves = 0.5 * batch.hat(np.eye(3)) @ np.linalg.inv(first_matrix).T
        self._jacobian = halves.reshape(1, 3, 9)

    def evaluate(self, state: State) -> Iterator[Any]:
        yield self._jacobian @ state["imu.gyro_matrix"][0]
        yield Slope("imu.gyro_matrix", np.zeros(1, int), self._jacobian)


class RandomWalk(Term):
    """An unknown of each stretch against that of the next. It may wander more than is given."""

    convex = True

    def __init__(self, path: Path, name: str, size: int, density: float) -> None:
        times = path.times[0] + STRETCH * np.arange(1, path.stretches[-1] + 1)
        step = max(density, 1e-7) * STRETCH**0.5
        super().__init__(times, np.zeros(size, int), [step], step)
        self._name = name

    def evaluate(self, state: State) -> Iterator[Any]:
        yield (steps := np.diff(state[self._name], axis=0))
        eye, rows = identities(*steps.shape), np.arange(len(steps))
        yield Slope(self._name, rows, -eye)
        yield Slope(self._name, rows + 1, eye)


class ModestSpeed(Term):
    """Zero-velocity pseudo-measurement at some nodes: it holds the tilt where nothing else does."""

    convex = True

    def __init__(self, path: Path, nodes: Array) -> None:
        step = float(np.median(np.diff(path.times)))
        sigma = UNKNOWN_SPEED * (LONG_MEMORY / step) ** 0.5
        super().__init__(path.times[nodes], np.zeros(3, int), [sigma], None)
        self._nodes = nodes

    def evaluate(self, state: State) -> Iterator[Any]:
        yield state["node.velocity"][self._nodes]
        yield Slope("node.velocity", self._nodes, identities(len(self._nodes), 3))


class Wheels(Term):
    """The wheels' model, on the mean motion from each node to the next.

    Their scale acts on the speed a little before and after, since a slip of the step itself would
    pass for a scale.
    """

    def __init__(self, path: Path, odometry: Odometry) -> None:
        start, end = path.times[:-1], path.times[1:]
        twists, covered = odometry.means(start, end)
        self._path, self._mount, self.nodes = path, odometry.mount, np.flatnonzero(covered)
        self._twists, self._dt = twists[covered], (end - start)[covered, None]
        super().__init__(start[covered], np.arange(3), [FIRST_SLIP] * 3, MIN_SLIP)
        around = [odometry.means(start + dt, end + dt)[0] for dt in (-SLIP_TIME, SLIP_TIME)]
        self._speeds = np.mean(around, axis=0)[covered, :3]
        self._efforts = slip_effort(self._twists)
        self.standing = self.nodes[np.abs(self._twists).max(axis=1) < 0.5 * STANDSTILL / STEP]

    def scales(self) -> Array:
        return super().scales() / np.sqrt(self._efforts)[:, None]

    def evaluate(self, state: State) -> Iterator[Any]:
        nodes, dt, stretches = self.nodes, self._dt, self._path.stretches[self.nodes]
        first, second = state["node.attitude"][nodes], state["node.attitude"][nodes + 1]
        turn = batch.log(batch.multiply(batch.inverse(first), second))
        to_base = np.array(so3.matrix(self._mount[1])).T
        middle = batch.matrix(batch.multiply(first, batch.exp(0.5 * turn)))
        travel = state["node.position"][nodes + 1] - state["node.position"][nodes]
        model = wheel_velocity(
            to_base @ middle.swapaxes(1, 2),
            travel / dt,
            batch.rotate(first, turn) / dt,
            to_base @ self._mount[0],
            state["base.pivot"][0],
            state["stretch.wheel_scale"][stretches],
            self._speeds,
            self._twists[:, :3],
        )
        yield model.residual
        dt, one = dt[..., None], np.zeros(len(nodes), int)
        yield Slope("node.attitude", nodes, 0.5 * model.by_attitude - model.by_rate / dt)
        yield Slope("node.attitude", nodes + 1, 0.5 * model.by_attitude + model.by_rate / dt)
        yield Slope("node.position", nodes, -model.by_velocity / dt)
        yield Slope("node.position", nodes + 1, model.by_velocity / dt)
        yield Slope("stretch.wheel_scale", stretches, model.by_scale)
        yield Slope("base.pivot", one, model.by_pivot)


class Standstill(Term):
    """While the wheels stand, the rig does not turn. That shows the gyro's bias."""

    def __init__(self, path: Path, nodes: Array) -> None:
        sigma = STILL_RATE * float(np.median(np.diff(path.times)))
        super().__init__(path.times[nodes], np.zeros(3, int), [sigma], sigma)
        self._nodes = nodes

    def evaluate(self, state: State) -> Iterator[Any]:
        back = batch.inverse(state["node.attitude"][self._nodes])
        yield batch.log(batch.multiply(back, state["node.attitude"][self._nodes + 1]))
        yield Slope("node.attitude", self._nodes, -batch.matrix(back))
        yield Slope("node.attitude", self._nodes + 1, batch.matrix(back))


class ExternalPositions(Term):
    """`rows` have the time by their own clock, a position, and its stated variance."""

    def __init__(self, path: Path, nodes: Array, rows: Array) -> None:
        least = MIN_POSITION_SIGMA  # A mocap's path is smooth, and so looks more exact than it is.
        super().__init__(path.times[nodes], np.zeros(3, int), [least], least)
        self._path, self.nodes, self.rows = path, nodes, rows

    def scales(self) -> Array:
        return (self.levels**2 + self.rows[:, 4:]) ** -0.5 * np.ones(3)

    def evaluate(self, state: State) -> Iterator[Any]:
        poses = self._path.at(state, self.nodes, self.rows[:, 0] + state["mocap.offset"][0])
        arms = batch.rotate(poses.quats, state["mocap.lever_arm"][0])
        yield poses.positions + arms - self.rows[:, 1:4]
        turn, shift, one = -batch.hat(arms), identities(len(arms), 3), np.zeros(len(arms), int)
        yield from self._path.slopes(state, poses, turn, shift)
        yield Slope("mocap.offset", one, poses.later(turn, shift))
        yield Slope("mocap.lever_arm", one, batch.matrix(poses.quats))


def identities(count: int, size: int) -> Array:
    return np.broadcast_to(np.eye(size), (count, size, size))
