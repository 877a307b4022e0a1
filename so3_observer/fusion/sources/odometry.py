"""Odometry as a source: the base's velocity in its own axes, and standstill.

Its rate of turn only tells standstill and slip. It is often this IMU's own gyro, and else worse.
"""

from bisect import insort
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from ...geometry import batch, so3
from ...geometry.poses import Pose
from ...geometry.so3 import Floats
from ..blocks import Block, RotationBlock
from ..lock import recovery
from ..lock.lock import Lock
from ..measurement import Measurement, NoiseLevel, SourceRecord
from ..propagation import Moment
from ..state import State
from ..tuning import (
    BASE_SIGMA,
    CREEP_SPEED,
    FIRST_SLIP,
    GATE_SIGMAS,
    MAX_SAMPLES,
    MIN_SLIP,
    PIVOT_SIGMA,
    SLIP_ARM,
    SLIP_INFLATION,
    STANDSTILL,
    STEP,
    TIMEOUT,
    WHEEL_SCALE_SIGMA,
    WHEEL_SCALE_WALK,
)
from ..update import Innovation


class Travel(NamedTuple):
    """The base's mean motion between two times, in its own axes."""

    start: float
    end: float
    velocity: Floats  # m/s
    rate: Floats  # rad/s
    mount: Pose  # T_imu_base


class OdometryModel:
    """wheels = (1 + scale) R_base_imu (velocity + rate x (lever arm + pivot))

    `alignment` corrects R_imu_base, and `pivot` is where the wheels really turn about.
    """

    def __init__(self) -> None:
        self.scale = Block("wheel scale", 1, WHEEL_SCALE_SIGMA, WHEEL_SCALE_WALK**2)
        self.alignment = RotationBlock("base alignment", BASE_SIGMA)
        self.pivot = Block("wheel pivot", 3, PIVOT_SIGMA)

    def measurement(self, state: State, travel: Travel) -> Measurement:
        start, end, strapdown = travel.start, travel.end, state.strapdown
        moment = state.at(0.5 * (start + end))
        quat_base_imu = so3.multiply(self.alignment.value, so3.inverse(travel.mount[1]))
        to_base = np.array(so3.matrix(quat_base_imu))
        from_world = to_base.dot(np.array(so3.matrix(moment.quat_xyzw)).T)
        # The wheels give a mean velocity, which a shaking robot's IMU does not have at the middle.
        first, middle, last = map(strapdown.travel_at, (start, moment.time, end))
        mean = so3.scaled(so3.subtract(last[6:], first[6:]), 1.0 / (end - start))
        shake = so3.rotate(moment.quat_world_gyro, so3.subtract(mean, middle[3:6]))
        rate = to_base.dot(so3.subtract(strapdown.mean_rate(start, end), state.bias.value))
        arm = to_base.dot(travel.mount[0])
        turning, about_pivot = batch.hat(rate), batch.hat(np.array(self.pivot.value))
        rigid = from_world.dot(so3.add(moment.velocity, shake)) + turning.dot(arm)
        velocity, scale = rigid + turning.dot(self.pivot.value), 1.0 + self.scale.value[0]
        jacobians = {
            state.attitude: scale * from_world.dot(batch.hat(np.array(moment.velocity))),
            state.velocity: scale * from_world,
            state.bias: scale * (batch.hat(arm) + about_pivot).dot(to_base),
            self.scale: velocity[:, None],
            self.alignment: scale * (about_pivot.dot(turning) - batch.hat(rigid)),
            self.pivot: scale * turning,
        }
        # The IMU's noise would pass for a smaller scale, so only the markers may move that.
        residual = scale * velocity - travel.velocity
        return Measurement(moment, residual, jacobians, np.ones(3), considered=(self.scale,))


class Standstill:
    """Holds the pose where it was when the wheels stopped, which also shows the gyro's bias."""

    def __init__(self) -> None:
        self.attitude = RotationBlock("attitude at the stop")
        self.position = Block("position at the stop", 3)
        self._crept: Floats = (0.0,) * 6  # m and rad since then, by the wheels

    def follow(self, state: State, travel: Travel) -> bool:
        """Return whether the wheels stand still, and let go of the pose if they have left it."""
        dt = travel.end - travel.start
        step = [dt * value for value in (*travel.velocity, *travel.rate)]
        self._crept = [total + part for total, part in zip(self._crept, step)]
        if max(map(abs, self._crept)) > STANDSTILL:
            self.release(state)
        return max(map(abs, step)) < 0.5 * STANDSTILL

    def release(self, state: State) -> None:
        self._crept = (0.0,) * 6
        state.discard(self.attitude)
        state.discard(self.position)

    def hold(self, state: State) -> None:
        moment = state.at(state.time)
        self.attitude.value, self.position.value = moment.quat_xyzw, moment.position
        state.clone(self.attitude, state.attitude)
        state.clone(self.position, state.position)

    def measurement(self, state: State, moment: Moment) -> Measurement:
        turn = so3.log(so3.multiply(moment.quat_xyzw, so3.inverse(self.attitude.value)))
        shift = so3.subtract(moment.position, self.position.value) if state.placed else so3.ZERO
        turns, shifts = np.hsplit(np.eye(6), 2)
        jacobians = {state.attitude: turns, self.attitude: -turns}
        if state.placed:
            jacobians |= {state.position: shifts, self.position: -shifts}
        return Measurement(moment, np.array(turn + shift), jacobians, np.full(6, STANDSTILL**2))


class OdometrySource:
    """It learns the wheels' scale as a state, and their slip on each axis as a noise."""

    name = "odometry"

    def __init__(self, state: State) -> None:
        self.record = SourceRecord("m/s")
        self.model = model = OdometryModel()
        self.slips = [NoiseLevel(FIRST_SLIP) for _ in range(3)]
        self._standstill = Standstill()
        self._waiting: list[Travel] = []
        self._gathered: Travel | None = None
        state.add_with_position(model.scale, model.alignment, model.pivot)

    def add(self, travel: Travel) -> None:
        """Join the samples into steps."""
        earlier, self._gathered = self._gathered, None
        if earlier and earlier.end == travel.start:
            share = (travel.end - travel.start) / (travel.end - earlier.start)
            velocity, rate = (
                [old + share * (new - old) for old, new in zip(*pair)]
                for pair in zip(earlier[2:4], travel[2:4])
            )
            travel = Travel(earlier.start, travel.end, velocity, rate, travel.mount)
        if travel.end - travel.start < STEP:
            self._gathered = travel
        else:
            insort(self._waiting, travel, key=lambda item: item.end)
            del self._waiting[MAX_SAMPLES:]

    def forget_times(self) -> None:
        self._waiting.clear()
        self._gathered = None

    def due(self) -> float:
        return self._waiting[0].end if self._waiting else inf

    def measure(self, state: State, lock: Lock) -> Iterator[Measurement]:
        travel = self._waiting.pop(0)
        if state.velocity not in state or not lock.has_attitude:
            self.record.note(travel.end, "not needed while the positions are good")
            return
        if travel.start < state.strapdown.times[0] or travel.end - travel.start > TIMEOUT:
            return
        standing = self._standstill.follow(state, travel)
        measurement = self.model.measurement(state, travel)
        # Slip grows with the speed and with the rate of turn.
        effort = CREEP_SPEED**2 + so3.dot(travel.velocity, travel.velocity)
        effort += SLIP_ARM**2 * so3.dot(travel.rate, travel.rate)
        measurement.variances = effort * np.array([slip.variance for slip in self.slips])
        measurement.moves = "all" if lock.heading_known else "tilt"
        innovation = Innovation(state, measurement)
        ratio, residual = float(innovation.ratios().max()), measurement.residual.tolist()
        limit = max(CREEP_SPEED, GATE_SIGMAS * measurement.variances.sum() ** 0.5)
        witnessed = abs(travel.end - lock.marker_time) < 2.0 * STEP
        if not lock.odometry.admits(residual, ratio, limit, witnessed):
            outcome = "left out: it disagrees with the IMU"
            self.record.note(travel.end, outcome, so3.norm(residual), max(ratio, 1.01))
            self._standstill.release(state)
            lock.warnings["odometry_slip"] += not lock.odometry.open
            return
        if lock.odometry.creeping:
            recovery.allow_for_creep(state, so3.norm(residual))
        if not standing:
            for slip, square, explained in zip(
                self.slips, innovation.squares.tolist(), innovation.explained.tolist()
            ):
                slip.learn(square / effort, explained / effort, MIN_SLIP**2)
        measurement.variances *= SLIP_INFLATION
        yield measurement
        if self._standstill.attitude in state:
            held = self._standstill.measurement(state, state.at(travel.end))
            if Innovation(state, held).ratios().max() < 1.0:
                yield held
            else:  # It is being turned or lifted.
                self._standstill.release(state)
        elif standing:
            self._standstill.hold(state)
