"""Odometry as a source: the base's velocity in its own axes, and standstill.

Its rate of turn only tells standstill and slip. It is often this IMU's own gyro, and else worse.
"""

from math import radians
from typing import NamedTuple

import numpy as np

from ...geometry import batch, so3
from ...geometry.poses import Pose
from ...geometry.so3 import Floats
from ...models import wheels
from ..estimator import Estimator, Source
from ..filter.blocks import Block, RotationBlock
from ..filter.measurement import Measurement
from ..filter.records import USED, NoiseLevel
from ..filter.update import Innovation, update
from ..motion.propagation import Moment
from ..motion.state import State
from ..motion.strapdown import significant
from ..tuning import GATE_SIGMAS, SHORT_MEMORY, STEP, TIMEOUT
from .markers.source import MarkerSource
from .slip import SlipGate, SlipSum

SLIP_INFLATION = 3.0  # on its variance, since a slip lasts for several steps
SPEED_MEMORY = 1.0  # s over which the readings are averaged for the scale; several slips long
MIN_RAMP = radians(1.0)  # a gentler slope cannot be told from an error of the pitch
MIN_CREEP = 0.02  # m/s; the IMU cannot tell slower motion from a standstill that rocks


class Travel(NamedTuple):
    """The base's mean motion between two times, in its own axes."""

    start: float
    end: float
    velocity: Floats  # m/s
    rate: Floats  # rad/s
    mount: Pose  # T_imu_base


class WheelSource(Source):
    """The wheels' scale and pivot are states, and their slip on each axis is a measured noise."""

    def __init__(self, estimator: Estimator) -> None:
        super().__init__(estimator, "odometry", "m/s")
        self.scale = Block("wheel scale", 1, wheels.SCALE_SIGMA, wheels.SCALE_WALK**2)
        self.pivot = Block("wheel pivot", 1, wheels.PIVOT_SIGMA)  # along the base's x
        self._standstill, self._markers = Standstill(), estimator.source(MarkerSource)
        self._markers.has_odometry = True
        self._gathered: Travel | None = None
        self._recent_velocity = np.zeros(3)
        self.state.add_with_position(self.scale, self.pivot)
        self.forget_learnt()

    def forget_learnt(self) -> None:
        self.slips = [NoiseLevel(wheels.FIRST_SLIP) for _ in range(3)]
        self.gate, self._slip_sum = SlipGate(), SlipSum()
        self.queue.drop(self)
        self.state.forget(self.scale)
        self.state.forget(self.pivot)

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
            self.queue.put(travel.end, self, travel)

    def apply(self, sample: Travel) -> None:
        state, lock, time = self.state, self.lock, sample.end
        if state.velocity not in state or not lock.has_attitude:
            self.record.note(time, "not needed while the positions are good")
            return
        if sample.start < state.strapdown.times[0] or time - sample.start > TIMEOUT:
            return
        standing = self._standstill.follow(state, sample)
        if self._is_seen_to_move(time, standing):
            self._leave_out(time, "left out: it says standstill, and the markers move", True)
            return
        measurement = self.measurement(sample, standing)
        # A slip is in the residual as well as in the reading, so it would pass for a scale error.
        # The mean of the earlier readings has next to none of it.
        measurement.jacobians[self.scale] = self._recent_velocity[:, None] * (not standing)
        share = min((time - sample.start) / SPEED_MEMORY, 1.0)
        self._recent_velocity += share * (sample.velocity - self._recent_velocity)
        effort = float(wheels.slip_effort((*sample.velocity, *sample.rate)))
        measurement.variances = effort * np.array([slip.variance for slip in self.slips])
        measurement.moves = "all" if lock.heading_known else "tilt"
        innovation = Innovation(state, measurement)
        ratio, residual = float(innovation.ratios().max()), measurement.residual.tolist()
        least = MIN_CREEP if standing else wheels.CREEP_SPEED
        limit = max(least, GATE_SIGMAS * measurement.variances.sum() ** 0.5)
        witnessed = abs(time - lock.marker_time) < 2.0 * STEP
        witnessed |= standing and so3.norm(residual) > limit
        if not self.gate.admits(residual, ratio, limit, witnessed):
            outcome = "left out: it disagrees with the IMU"
            self._leave_out(time, outcome, not self.gate.open, so3.norm(residual), ratio)
            if not self.gate.open:
                self._take_back()
            return
        if not standing:
            for slip, square, explained in zip(
                self.slips, innovation.squares.tolist(), innovation.explained.tolist()
            ):
                slip.learn(square / effort, explained / effort, wheels.MIN_SLIP**2)
        # Wheels that turn the base otherwise than the gyro says are slipping just now.
        rate = so3.subtract(state.strapdown.mean_rate(sample.start, time), state.bias.value)
        spin = np.subtract(sample.rate, so3.rotate(so3.inverse(sample.mount[1]), rate))
        slip = wheels.SLIP_ARM**2 * (spin.dot(spin) if standing else spin[2] ** 2)
        measurement.variances[: 2 + standing] += slip
        measurement.variances *= SLIP_INFLATION
        self._correct(innovation, time - sample.start, standing)
        self._standstill.update(state, time, standing)
        if (
            state.settings.two_d_mode
            and not standing
            and (floor := floor_measurement(state, sample))
        ):
            update(state, floor)

    def _correct(self, innovation: Innovation, dt: float, standing: bool) -> None:
        """Update, and allow for a slip that the gate has let through."""
        state, lock, slip = self.state, self.lock, self._slip_sum
        velocity, variances = state.velocity.value, state.marginal(state.velocity).diagonal().copy()
        update(state, innovation, self.record)
        lock.velocity_time = self.record.last_used
        variances -= state.marginal(state.velocity).diagonal()
        if slip.add(np.subtract(velocity, state.velocity.value), variances, dt):
            lock.slip_time = state.time
            if standing:
                self.gate.shut(so3.norm(slip.velocity))
                self._take_back()
            else:  # The wheels stay in, but the distance that they measure is less sure.
                state.inflate({state.position: SHORT_MEMORY * dt * slip.velocity**2})

    def _take_back(self) -> None:
        """Undo what the wheels did to the velocity before they were caught, and doubt the tilt."""
        state, taken = self.state, self._slip_sum.velocity
        if taken.any():
            state.velocity.correct((-taken).tolist())
            tilts = np.square((taken[1], taken[0], 0.0)) / (SHORT_MEMORY * so3.GRAVITY) ** 2
            state.inflate({state.velocity: taken**2, state.attitude: tilts})
            self._slip_sum.clear()

    def _is_seen_to_move(self, time: float, standing: bool) -> bool:
        """If the camera has seen motion that the wheels deny, let the estimate catch up."""
        state, disparity = self.state, self._markers.disparity
        if (motion := disparity.watch(standing)) and self.record.outcome == USED:
            metres, seconds = motion
            self._standstill.release(state)
            state.inflate({state.position: metres**2, state.velocity: (metres / seconds) ** 2})
        return time < disparity.moving_until

    def _leave_out(
        self, time: float, outcome: str, lasting: bool, residual: float = 0.0, ratio: float = 0.0
    ) -> None:
        self.record.note(time, outcome, residual, max(ratio, 1.01))
        self._standstill.release(self.state)
        self.lock.warnings["odometry_slip"] += lasting
        self.lock.slip_time = time

    def measurement(self, travel: Travel, standing: bool) -> Measurement:
        state, strapdown, start, end = self.state, self.state.strapdown, travel.start, travel.end
        moment = state.at(0.5 * (start + end))
        R_base_imu = np.array(so3.matrix(travel.mount[1])).T
        R_world_imu = np.array(so3.matrix(moment.quat_xyzw))
        # The wheels give a mean velocity, which a shaking robot's IMU does not have at the middle.
        first, middle, last = map(strapdown.travel_at, (start, moment.time, end))
        mean = so3.scaled(so3.subtract(last[6:], first[6:]), 1.0 / (end - start))
        shake = so3.rotate(moment.quat_world_gyro, so3.subtract(mean, middle[3:6]))
        measured = np.array(travel.velocity)
        rate = so3.subtract(strapdown.mean_rate(start, end), state.bias.value)
        is_turning = any(significant(rate, strapdown.rate_variance(start, end)))
        model = wheels.wheel_velocity(
            R_base_imu.dot(R_world_imu.T),
            np.add(moment.velocity, shake),
            R_world_imu.dot(rate),
            R_base_imu.dot(travel.mount[0]),
            np.array((*self.pivot.value, 0.0, 0.0)),
            self.scale.value[0],
            measured * (not standing),  # At a standstill a reading is all noise.
            measured,
        )
        jacobians = {
            state.attitude: model.by_attitude,
            state.velocity: model.by_velocity,
            state.bias: -model.by_rate.dot(R_world_imu),
            self.scale: model.by_scale,
            self.pivot: model.by_pivot[:, :1] * is_turning,
        }
        return Measurement(moment, model.residual, jacobians, np.ones(3))


def floor_measurement(state: State, travel: Travel) -> Measurement | None:
    """The base does not climb, unless its pitch shows a ramp. A gentler slope is the noise."""
    moment = state.at(travel.end)
    quat_world_base = so3.multiply(moment.quat_xyzw, travel.mount[1])
    climb, limit = (
        so3.rotate(quat_world_base, travel.velocity)[2],
        MIN_RAMP * so3.norm(travel.velocity),
    )
    if not abs(climb) < limit:
        return None
    variances = np.array([SLIP_INFLATION * (limit**2 + (MIN_RAMP * wheels.CREEP_SPEED) ** 2)])
    return Measurement(
        moment, np.array(moment.velocity[2:]), {state.velocity: np.eye(3)[2:]}, variances
    )


class Standstill:
    """Measures that the pose is where it was when the wheels stopped, which shows the bias too."""

    def __init__(self) -> None:
        self.attitude = RotationBlock("attitude at the stop")
        self.position = Block("position at the stop", 3)
        self._crept: Floats = (0.0,) * 6  # m and rad since then, by the wheels
        self._first_estimate: Floats = so3.ZERO  # of that position

    def follow(self, state: State, travel: Travel) -> bool:
        """Return whether the wheels stand still, and let go of the pose if they have left it."""
        dt = travel.end - travel.start
        step = [dt * value for value in (*travel.velocity, *travel.rate)]
        self._crept = [total + part for total, part in zip(self._crept, step)]
        if max(map(abs, self._crept)) > wheels.STANDSTILL:
            self.release(state)
        return max(map(abs, step)) < 0.5 * wheels.STANDSTILL

    def release(self, state: State) -> None:
        self._crept = (0.0,) * 6
        state.discard(self.attitude)
        state.discard(self.position)

    def update(self, state: State, time: float, standing: bool) -> None:
        if self.attitude in state:
            innovation = Innovation(state, self.measurement(state, state.at(time)))
            if innovation.ratios().max() < 1.0:
                update(state, innovation)
            else:  # It is being turned or lifted.
                self.release(state)
        elif standing:
            moment = state.at(state.time)
            self.attitude.value, self.position.value = moment.quat_xyzw, moment.position
            self._first_estimate = moment.position
            state.clone(self.attitude, state.attitude)
            state.clone(self.position, state.position)

    def measurement(self, state: State, moment: Moment) -> Measurement:
        turn = so3.log(so3.multiply(moment.quat_xyzw, so3.inverse(self.attitude.value)))
        shift = so3.subtract(moment.position, self.position.value) if state.placed else so3.ZERO
        turns, shifts = np.hsplit(np.eye(6), 2)
        jacobians = {state.attitude: turns, self.attitude: -turns}
        if state.placed:
            # A first-estimate Jacobian: else the position's jitter would seem to show the attitude.
            lever = batch.hat(np.subtract(moment.position, self._first_estimate))
            jacobians[state.attitude] = turns + shifts.dot(lever)
            jacobians |= {state.position: shifts, self.position: -shifts}
        variances = np.full(6, wheels.STANDSTILL**2)
        return Measurement(moment, np.array(turn + shift), jacobians, variances)
