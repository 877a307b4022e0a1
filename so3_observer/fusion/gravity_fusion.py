"""What becomes of the accelerometer: it corrects the tilt, is left out, or levels the estimate."""

from collections import Counter
from math import inf

from ..geometry import so3
from ..geometry.alignment import Pair
from ..geometry.so3 import Floats, Vector
from .gains import RICCATI, Gain, choose_gain
from .lock import recovery
from .lock.gravity_gate import Verdict
from .lock.lock import Event, Lock
from .measurement import Measurement, SourceRecord
from .sources.gravity import gravity_measurement
from .sources.gravity_smoothing import GravitySmoother, Smoothed
from .sources.pseudo_measurements import ZeroAcceleration, ZeroVelocity
from .sources.rest import RestDetector
from .state import State
from .strapdown import between, bias_turn
from .tuning import (
    LARGE_ANGLE,
    LONG_MEMORY,
    MAX_LENGTH_RATIO,
    MAX_REFERENCE_STEP,
    SHORT_MEMORY,
)
from .update import update

_EVENTS = {
    Verdict.OUTLIER: "gravity_outlier",
    Verdict.OVERRULE: "gravity_outlier",
    Verdict.ACCELERATION: "acceleration",
}


class GravityFusion:
    """Gravity is a direction, or drives the velocity where that is a state. Rest shows the bias.

    Attributes:
        kind: how it was last used: "compensated", "plain", "inertial" or "none".
        term: its reference and its weight in the paper's G at the last correction.
        size: the length of the smoothed specific force, in g.
    """

    def __init__(self, state: State, lock: Lock, events: Counter[str]) -> None:
        self._state, self._lock, self._events = state, lock, events
        self.record = SourceRecord("rad")
        self.rest = RestDetector(state.bias.value)
        self.forget()

    def forget(self) -> None:
        """Start the smoothing afresh, since the gyro frame that it works in has slipped."""
        self.smoother, self._zero_velocity = GravitySmoother(), ZeroVelocity()
        self.zero_acceleration = ZeroAcceleration()
        self.kind, self.size = "none", 1.0
        self.term: tuple[Floats, float] | None = None
        self._pair: Smoothed | None = None
        self._plain: Smoothed | None = None
        self._raw_time = inf
        self._mean_square = 0.0  # of the errors

    def use_sample(self, time: float, down_imu: Floats) -> None:
        """Apply one sample as it is, as the paper does."""
        state, strapdown = self._state, self._state.strapdown
        dt, self._raw_time = min(time - self._raw_time, MAX_REFERENCE_STEP), time
        state.advance(min(time, state.now))
        measured = so3.rotate(strapdown.quat_at(time), so3.unit(down_imu))
        self._pair = Smoothed(time, so3.DOWN, measured, strapdown.integrals_at(time), measured)
        if dt > 0.0:
            self._correct(self._pair, dt, choose_gain(state, self._lock.settled))

    def step(self, dt: float, compensate: bool, held: bool, by_wheels: bool) -> None:
        """Use what was smoothed over the last `dt` seconds.

        `compensate` takes the rig's acceleration from the given positions. Where another source
        has `held` the velocity, the propagation has used the samples already.
        """
        state, lock = self._state, self._lock
        pair = self._smooth(compensate)
        if not (pair and lock.has_attitude):
            return
        observed = lock.heading_observed(state.now)
        if not (observed or by_wheels) and (rest := self.rest.step(state, *self.smoother.newest)):
            update(state, rest)
        frame = state.frame_at(pair.integrals)
        measured = so3.rotate(frame, pair.measured)
        early = pair.early and so3.rotate(frame, pair.early)
        tilt_sigma = abs(state.present_covariance[:2, :2].trace()) ** 0.5
        verdict = lock.gravity.judge(pair.reference, measured, early, tilt_sigma)
        if held and not (verdict is Verdict.OVERRULE and by_wheels and not observed):
            self._note(Verdict.ADMIT, "inertial")
            if not (by_wheels or lock.settled):
                self.zero_acceleration.add(*self.smoother.newest)
        elif verdict is Verdict.OVERRULE and not observed and state.settings.reinitialize:
            recovery.level(state, lock, so3.between(measured, pair.reference), Event.OVERRULED)
        elif (
            verdict is Verdict.ADMIT
            or (verdict is Verdict.OVERRULE and not observed)
            or not state.settings.reject_outliers
        ):
            # The paper's law needs a second direction; without one this is a Riccati tilt filter.
            self._correct(pair, dt, choose_gain(state, lock.settled) if observed else RICCATI)
        else:
            self._note(verdict, "none")
            if verdict in _EVENTS:
                self._events[_EVENTS[verdict]] += 1
            if verdict is Verdict.ACCELERATION:
                state.forget_velocity()  # It is no modest speed that a steady push leads to.

    def in_world(self) -> Pair | None:
        """Return the newest pair as unit vectors, the measured one turned by the estimate."""
        if self._pair is None:
            return None
        measured = so3.rotate(self._state.frame_at(self._pair.integrals), self._pair.measured)
        return so3.unit(self._pair.reference), so3.unit(measured)

    def plain_at(self, time: float) -> Vector | None:
        """Return down in the IMU's frame at a recent time, by the gyro and accelerometer alone."""
        pair, strapdown = self._plain, self._state.strapdown
        if pair is None or not _plausible(so3.norm(pair.measured), 1.0):
            return None
        span = between(strapdown.integrals_at(time), pair.integrals)
        down_gyro = so3.rotate(so3.exp(bias_turn(span, strapdown.bias)), pair.measured)
        return so3.rotate(so3.inverse(strapdown.quat_at(time)), down_gyro)

    def _smooth(self, compensate: bool) -> Smoothed | None:
        """Take in the samples since the last step, and return the new pair if it is usable."""
        state, smoother = self._state, self.smoother
        self.kind, self.term, jumps = "none", None, smoother.jumps
        if not smoother.step(state.strapdown, state.present.quat_world_gyro):
            return None
        self._events["position_jump"] += smoother.jumps - jumps
        pair = self._plain = smoother.plain()
        self.size = so3.norm(pair.measured)
        if compensate:
            pair = smoother.compensated(state.now) or pair
        if not _plausible(so3.norm(pair.measured), so3.norm(pair.reference)):
            self.record.note(state.now, "left out: it is far from 1 g")
            return None
        self._pair = pair
        return pair

    def _correct(self, pair: Smoothed, dt: float, gain: Gain) -> None:
        state = self._state
        if state.velocity in state:
            self._note(Verdict.ADMIT, "inertial")
            update(state, self._zero_velocity.measure(state, dt))
            return
        measurement = gravity_measurement(state, pair, dt)
        if self._lock.heading_observed(state.now):  # Markers hold the tilt, whatever its bias.
            del measurement.jacobians[state.force_bias]
        if gain is RICCATI and not self._lock.trusted:
            measurement.moves = "tilt"
        if gain is not RICCATI and state.settings.smooth_gravity:
            self._use_shown_noise(measurement, dt)
        self._note(Verdict.ADMIT, "plain" if pair.early else "compensated")
        self.term = (pair.reference, measurement.law_scale / measurement.variances[0])
        update(state, measurement, gain=gain)

    def _use_shown_noise(self, measurement: Measurement, dt: float) -> None:
        """A constant gain owes nothing to the covariance, which then needs no margin of noise."""
        square = self._lock.gravity.error**2
        self._mean_square += (square - self._mean_square) * min(dt / SHORT_MEMORY, 1.0)
        # The smoothing keeps two errors alike for about LONG_MEMORY; the square is of two axes.
        shown = 0.5 * self._mean_square * LONG_MEMORY / dt
        share = min(shown / measurement.variances[0] + 1e-6, 1.0)
        measurement.variances *= share
        measurement.law_scale *= share  # The correction itself stays the same.

    def _note(self, verdict: Verdict, kind: str) -> None:
        self.kind, error = kind, self._lock.gravity.error
        self.record.note(self._state.now, verdict.value, error, error / LARGE_ANGLE)


def _plausible(measured: float, reference: float) -> bool:
    """Return whether two lengths in g agree. Near free fall there is no direction."""
    alike = reference / MAX_LENGTH_RATIO < measured < reference * MAX_LENGTH_RATIO
    return alike and reference > LARGE_ANGLE
