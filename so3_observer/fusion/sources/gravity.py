"""Gravity as a source: a direction for the attitude filter, a modest speed for the inertial one."""

from collections import Counter
from math import inf

import numpy as np

from ...geometry import batch, so3
from ...geometry.alignment import Pair
from ...geometry.so3 import Floats, Vector
from ...paper.law import direction_error
from ...parameters.filter_settings import FilterSettings
from ..evidence import ATTITUDE, USED, Evidence, SourceRecord
from ..inertial_state import InertialState
from ..state import AttitudeState
from ..strapdown import between, bias_turn
from . import gravity_gate
from .gravity_gate import FAR, GravityGate
from .gravity_smoothing import PLAIN_TIME_CONSTANT, GravitySmoother, Smoothed

MAX_RAW_STEP = 0.25  # s; an unsmoothed sample stands for no longer than this
LEAST_REFERENCE = 0.1  # g; in free fall there is no direction
MAX_LENGTH_RATIO = 2.0  # between the measured vector and its reference; more is a wrong unit

# The noise density that the residuals show is their mean square on one axis times how long they
# last.
ERROR_TIME = 6.0  # s; twice the time over which the smoothing makes two errors alike
ERROR_MEMORY = 2.0  # s over which the mean square is taken
FIRST_ERROR = 0.01  # rad, until it is measured

# The belief in a modest speed measures the velocity as zero, with a noise density that grows with
# its *sway*: its mean square about its own recent mean.
LEAST_SPEED_NOISE = 1e-3  # (m/s)^2 s
SPEED_TIME = 0.6  # s: the noise density for each (m/s)^2 of sway
SWAY_TIME = 1.0  # s of that recent mean
SWAY_MEMORY = 5.0  # s over which the sway is averaged
FIRST_SWAY = 0.3  # (m/s)^2, until it is measured
CRUISE_TIME = 3.0  # s for which a speed that markers have shown is taken to last
LEAST_CRUISE = 0.5  # m/s
_ATTITUDE_AND_VELOCITY = [0, 1, 2, 9, 10, 11]

OUTCOMES = {
    gravity_gate.SKIP: "left out while it is a little off",
    gravity_gate.OUTLIER: "left out: it disagrees with the estimate",
    gravity_gate.OVERRULE: "left out: it disagrees with the estimate",
    gravity_gate.ACCELERATION: "left out during a steady sideways acceleration",
}


class GravitySource:
    """`pair` is the newest usable pair, and `term` its reference and weight in the paper's G."""

    def __init__(self, record: SourceRecord, events: Counter[str]) -> None:
        self.record = record
        self.smoother = GravitySmoother()
        self.gate = GravityGate()
        self.kind = "none"  # or "plain", or "compensated"
        self.pair: Smoothed | None = None
        self.term: tuple[Floats, float] | None = None
        self.size = 1.0  # g, of the plain pair
        self._events = events
        self._plain: Smoothed | None = None
        self._raw_time = inf
        self._mean_velocity = np.zeros(3)
        self._sway = FIRST_SWAY
        self._mean_square = FIRST_ERROR**2  # of the pairs' errors

    def raw(self, state: AttitudeState, time: float, down_imu: Floats) -> float:
        """Make one sample the pair, as the paper does; return how long it stands for."""
        dt, self._raw_time = time - self._raw_time, time
        strapdown = state.strapdown
        measured = so3.rotate(strapdown.quat_at(time), so3.unit(down_imu))
        self.pair = Smoothed(time, so3.DOWN, measured, strapdown.integrals_at(time), 0.0, False)
        return min(dt, MAX_RAW_STEP)

    def smooth(self, state: AttitudeState, compensate: bool) -> bool:
        """Take in the samples since the last step; return whether there is a new pair."""
        smoother, now = self.smoother, state.strapdown.times[-1]
        self.kind, self.term, jumps = "none", None, smoother.jumps
        if not smoother.step(state.strapdown, state.present_frame):
            return False
        self._events["position_jump"] += smoother.jumps - jumps
        pair = self._plain = smoother.plain()
        self.size = so3.norm(pair.measured)
        if compensate:
            pair = smoother.compensated(now) or pair
        size = so3.norm(pair.reference)
        if size < LEAST_REFERENCE or not _plausible(so3.norm(pair.measured) / size):
            self.record.note(now, "left out: it is far from 1 g")
            return False
        self.pair = pair
        return True

    def judge(self, state: AttitudeState, pair: Smoothed) -> str:
        """Return the gate's verdict on a pair."""
        now, frame = state.strapdown.times[-1], state.frame_at(pair.integrals)
        if isinstance(state, InertialState):
            return self.gate.judge_inertial(now, pair, frame)
        covariance = state.present_covariance
        tilt_sigma = abs(covariance[0, 0] + covariance[1, 1]) ** 0.5
        return self.gate.judge(now, pair, frame, tilt_sigma)

    def reject(self, time: float, verdict: str) -> None:
        self.record.note(time, OUTCOMES[verdict], self.gate.error, self.gate.error / FAR)
        if verdict != gravity_gate.SKIP:
            self._events[gravity_gate.OUTLIER if verdict == gravity_gate.OVERRULE else verdict] += 1

    def direction(
        self, state: AttitudeState, settings: FilterSettings, pair: Smoothed, dt: float, moves: str
    ) -> Evidence:
        moment = state.at(pair.time, pair.integrals)
        # What the gyro has missed since is the same error for as long as the smoothing remembers.
        density = settings.gravity_noise**2 + pair.noise
        density += moment.turn_variance * 3.0 * PLAIN_TIME_CONSTANT
        error, (xx, xy, xz, yy, yz, zz) = direction_error(
            moment.quat_world_gyro, [(pair.reference, pair.measured, dt / density)]
        )
        values = np.array((xx, xy, xz, xy, yy, yz, xz, yz, zz, *error)).reshape(4, 3)
        law_scale = settings.gravity_weight * settings.gravity_noise**2 / dt
        self._note_use(state, pair)
        self.term = (pair.reference, law_scale * dt / density)
        share = min(self._shown_density(dt) / density, 1.0) if settings.smooth_gravity else 1.0
        return Evidence(moment, ATTITUDE, values[:3], values[3], law_scale, dt, moves, share)

    def modest_speed(self, state: InertialState, dt: float) -> Evidence:
        """A tilt error makes the velocity run away, so a speed that stays modest holds the tilt.

        The velocity is measured in the IMU's frame, which tells nothing of the heading.
        """
        moment = state.at(state.time)
        velocity = np.array(moment.velocity)
        change = velocity - self._mean_velocity
        self._mean_velocity += change * min(dt / SWAY_TIME, 1.0)
        self._sway += (change.dot(change) - self._sway) * min(dt / SWAY_MEMORY, 1.0)
        density = LEAST_SPEED_NOISE + SPEED_TIME * self._sway
        if state.placed:  # Then the speed is real, and may well last.
            density += CRUISE_TIME * (velocity.dot(velocity) + LEAST_CRUISE**2)
        rows = np.concatenate((batch.hat(velocity), np.eye(3)), axis=1)
        weighted = rows.T * (dt / density)
        return Evidence(
            moment, _ATTITUDE_AND_VELOCITY, weighted.dot(rows), weighted.dot(velocity), moves="tilt"
        )

    def note_inertial_use(self, state: AttitudeState, pair: Smoothed) -> None:
        self._note_use(state, pair)
        self.kind = "inertial"

    def in_world(self, state: AttitudeState) -> Pair | None:
        """Return the newest pair as unit vectors, the measured one turned by the estimate."""
        if self.pair is None:
            return None
        measured = so3.rotate(state.frame_at(self.pair.integrals), self.pair.measured)
        return so3.unit(self.pair.reference), so3.unit(measured)

    def plain_at(self, state: AttitudeState, time: float) -> Vector | None:
        """Return down in the IMU's frame at a recent time, by the gyro and accelerometer alone."""
        pair, strapdown = self._plain, state.strapdown
        if pair is None or not _plausible(so3.norm(pair.measured)):
            return None
        span = between(strapdown.integrals_at(time), pair.integrals)
        down_gyro = so3.rotate(so3.exp(bias_turn(span, strapdown.bias)), pair.measured)
        return so3.rotate(so3.inverse(strapdown.quat_at(time)), down_gyro)

    def _shown_density(self, dt: float) -> float:
        self._mean_square += (self.gate.error**2 - self._mean_square) * min(dt / ERROR_MEMORY, 1.0)
        return 0.5 * self._mean_square * ERROR_TIME

    def _note_use(self, state: AttitudeState, pair: Smoothed) -> None:
        self.kind = "compensated" if pair.compensated else "plain"
        self.record.note(state.strapdown.times[-1], USED, self.gate.error, self.gate.error / FAR)


def _plausible(length_ratio: float) -> bool:
    return 1.0 / MAX_LENGTH_RATIO < length_ratio < MAX_LENGTH_RATIO
