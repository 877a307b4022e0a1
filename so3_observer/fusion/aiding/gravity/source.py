"""What becomes of the accelerometer: it corrects the tilt, is left out, or levels the estimate."""

from math import inf

import numpy as np

from ....geometry import batch, so3
from ....geometry.alignment import Pair
from ....geometry.so3 import Floats, Vector
from ....models.directions import compare_directions
from ... import recovery
from ...estimator import Estimator, Source
from ...filter.measurement import Measurement
from ...filter.update import update
from ...lock import Event
from ...motion.paper_gain import PaperGain, follows_the_paper
from ...motion.propagation import Moment
from ...motion.state import State
from ...motion.strapdown import between, bias_turn
from ...tuning import LARGE_ANGLE, LONG_MEMORY, SHORT_MEMORY, TIMEOUT
from .gate import GravityGate, Verdict
from .pseudo_measurements import ZeroAcceleration, ZeroVelocity
from .rest import RestDetector
from .smoothing import MAX_REFERENCE_STEP, PLAIN_TIME_CONSTANT, GravitySmoother, Smoothed

MAX_LENGTH_RATIO = 2.0  # between gravity as measured and its reference; more is a wrong unit
MIN_GRAVITY = 0.175  # g; nearer to free fall there is no direction

_EVENTS = {
    Verdict.OUTLIER: "gravity_outlier",
    Verdict.OVERRULE: "gravity_outlier",
    Verdict.ACCELERATION: "acceleration",
}


class GravitySource(Source):
    """Gravity is a direction, or drives the velocity where that is a state. Rest shows the bias.

    Attributes:
        kind: how it was last used: "compensated", "plain", "inertial" or "none".
        term: its reference and its weight in the paper's G at the last correction.
        size: the length of the smoothed specific force, in g.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._rest, self._gate = (
            RestDetector(estimator.state.bias.value),
            GravityGate(estimator.lock),
        )
        estimator.sources["rest"] = self._rest.record
        super().__init__(estimator, "gravity", "rad")
        self.forget_smoothing()

    def forget_smoothing(self) -> None:
        """Start afresh, since the gyro frame that it works in has slipped."""
        self.queue.drop(self)
        self.smoother = GravitySmoother()
        self._zero_velocity, self._zero_acceleration = ZeroVelocity(), ZeroAcceleration()
        self.kind, self.size = "none", 1.0
        self.term: tuple[Floats, float] | None = None
        self._pair: Smoothed | None = None
        self._plain: Smoothed | None = None
        self._raw_time = inf
        self._mean_square = 0.0  # of the errors

    def add(self, time: float, down_imu: Floats) -> bool:
        """Take a sample; return whether it has changed the estimate at once."""
        state, lock, strapdown = self.state, self.lock, self.state.strapdown
        if levelled := not lock.has_attitude and 0.5 < so3.norm(down_imu) < 1.5:
            state.advance(state.now)
            down = so3.rotate(state.at(state.time).quat_xyzw, down_imu)
            recovery.level(state, lock, so3.between(down, so3.DOWN), Event.LEVELLED)
        if state.settings.smooth_gravity:
            self.smoother.add_sample(time, down_imu)
        elif lock.has_attitude and any(down_imu) and abs(state.now - time) < MAX_REFERENCE_STEP:
            # Each sample is applied as it is, as in the paper.
            dt, self._raw_time = min(time - self._raw_time, MAX_REFERENCE_STEP), time
            state.advance(min(time, state.now))
            measured = so3.rotate(strapdown.quat_at(time), so3.unit(down_imu))
            self._pair = Smoothed(time, so3.DOWN, measured, strapdown.integrals_at(time), measured)
            if dt > 0.0:
                self._correct(self._pair, dt, follows_the_paper(state, lock.settled))
            return True
        return levelled

    def apply(self, sample: tuple[float, Floats]) -> None:
        state = self.state
        if state.velocity in state and sample[0] >= state.strapdown.times[0]:
            update(state, self._zero_acceleration.measure(state, *sample))

    def step(self, dt: float) -> None:
        """Use what was smoothed over the last `dt` seconds."""
        state, lock = self.state, self.lock
        if not (state.settings.smooth_gravity and (pair := self._smooth()) and lock.has_attitude):
            return
        observed, since = lock.heading_observed(state.now), state.time - TIMEOUT
        has_velocity = lock.velocity_time > since
        # Where another source holds the velocity, the propagation has used the samples already.
        aided = has_velocity or (state.placed and max(lock.marker_time, lock.position_time) > since)
        if not (observed or has_velocity) and (
            rest := self._rest.step(state, *self.smoother.newest)
        ):
            update(state, rest)
        frame = state.frame_at(pair.integrals)
        measured = so3.rotate(frame, pair.measured)
        early = pair.early and so3.rotate(frame, pair.early)
        tilt_sigma = abs(state.present_covariance[:2, :2].trace()) ** 0.5
        verdict = self._gate.judge(pair.reference, measured, early, tilt_sigma)
        if aided and not (verdict is Verdict.OVERRULE and has_velocity and not observed):
            self._note(Verdict.ADMIT, "inertial")
            if not (has_velocity or lock.settled):
                self.queue.put(self.smoother.newest[0], self, self.smoother.newest)
        elif verdict is Verdict.OVERRULE and not observed and state.settings.reinitialize:
            recovery.level(state, lock, so3.between(measured, pair.reference), Event.OVERRULED)
        elif (
            verdict is Verdict.ADMIT
            or (verdict is Verdict.OVERRULE and not observed)
            or not state.settings.reject_outliers
        ):
            # The paper's law needs a second direction; without one this is a Riccati tilt filter.
            self._correct(pair, dt, observed and follows_the_paper(state, lock.settled))
        else:
            self._note(verdict, "none")
            if verdict in _EVENTS:
                self.lock.warnings[_EVENTS[verdict]] += 1
            if verdict is Verdict.ACCELERATION:
                state.forget_velocity()  # Sustained acceleration breaks the zero-velocity prior.

    def in_world(self) -> Pair | None:
        """Return the newest pair as unit vectors, the measured one turned by the estimate."""
        if self._pair is None:
            return None
        measured = so3.rotate(self.state.frame_at(self._pair.integrals), self._pair.measured)
        return so3.unit(self._pair.reference), so3.unit(measured)

    def plain_at(self, time: float) -> Vector | None:
        """Return down in the IMU's frame at a recent time, by the gyro and accelerometer alone."""
        pair, strapdown = self._plain, self.state.strapdown
        if pair is None or not _plausible(so3.norm(pair.measured), 1.0):
            return None
        span = between(strapdown.integrals_at(time), pair.integrals)
        down_gyro = so3.rotate(so3.exp(bias_turn(span, strapdown.bias)), pair.measured)
        return so3.rotate(so3.inverse(strapdown.quat_at(time)), down_gyro)

    def _smooth(self) -> Smoothed | None:
        """Take in the samples since the last step, and return the new pair if it is usable."""
        state, smoother = self.state, self.smoother
        self.kind, self.term, jumps = "none", None, smoother.jumps
        if not smoother.step(state.strapdown, state.present.quat_world_gyro):
            return None
        self.lock.warnings["position_jump"] += smoother.jumps - jumps
        pair = self._plain = smoother.plain()
        self.size = so3.norm(pair.measured)
        # The reference has a horizontal part, which needs the heading.
        has_heading = self.lock.heading_known and state.present_covariance[2, 2] < LARGE_ANGLE**2
        if state.settings.compensate_acceleration and has_heading and state.position not in state:
            pair = smoother.compensated(state.now) or pair
        if not _plausible(so3.norm(pair.measured), so3.norm(pair.reference)):
            self.record.note(state.now, "left out: it is far from 1 g")
            return None
        self._pair = pair
        return pair

    def _correct(self, pair: Smoothed, dt: float, by_paper: bool) -> None:
        state, settings = self.state, self.state.settings
        if state.velocity in state:
            self._note(Verdict.ADMIT, "inertial")
            update(state, self._zero_velocity.measure(state, dt))
            return
        moment = state.at(pair.time, pair.integrals)
        measurement, gain = gravity_measurement(state, moment, pair, dt), None
        if self.lock.heading_observed(state.now):  # Markers hold the tilt, whatever its bias.
            del measurement.jacobians[state.force_bias]
        weight = settings.gravity_weight * settings.gravity_noise**2 / dt / measurement.variances[0]
        if by_paper:
            if settings.smooth_gravity:
                measurement.variances[:] = min(self._shown_variance(dt), measurement.variances[0])
            to_imu = so3.multiply(so3.inverse(moment.quat_xyzw), moment.quat_world_gyro)
            reference, measured = np.array([[pair.reference], [so3.rotate(to_imu, pair.measured)]])
            gain = PaperGain(
                state, moment, reference, measured, weight * measurement.variances[0], dt
            )
        elif not self.lock.trusted:
            measurement.moves = "tilt"
        self._note(Verdict.ADMIT, "plain" if pair.early else "compensated")
        self.term = (pair.reference, weight)
        update(state, measurement, gain=gain)

    def _shown_variance(self, dt: float) -> float:
        """A constant gain owes nothing to the covariance, which then needs no margin of noise."""
        self._mean_square += (self._gate.error**2 - self._mean_square) * min(dt / SHORT_MEMORY, 1.0)
        # The smoothing keeps two errors alike for about LONG_MEMORY; the square is of two axes.
        return 0.5 * self._mean_square * LONG_MEMORY / dt + 1e-9

    def _note(self, verdict: Verdict, kind: str) -> None:
        self.kind, error = kind, self._gate.error
        self.record.note(self.state.now, verdict.value, error, error / LARGE_ANGLE)


def gravity_measurement(state: State, moment: Moment, pair: Smoothed, dt: float) -> Measurement:
    """Compare a pair that stands for `dt` seconds. Neither vector need be of unit length."""
    # What the gyro has missed since is the same error for as long as the smoothing remembers.
    density = state.settings.gravity_noise**2 + moment.turn_variance * 3.0 * PLAIN_TIME_CONSTANT
    measured = so3.rotate(moment.quat_world_gyro, pair.measured)
    model = compare_directions(np.array([pair.reference]), np.array([measured]))
    by_bias = batch.hat(model.references[0]).dot(so3.matrix(moment.quat_xyzw)) / so3.GRAVITY
    jacobians = {
        state.attitude: model.jacobians[0, :, :3] * model.distances[0],
        state.force_bias: by_bias,
    }
    return Measurement(
        moment, model.residuals[0], jacobians, np.full(3, density / dt), robust=False
    )


def _plausible(measured: float, reference: float) -> bool:
    """Return whether two lengths in g agree."""
    alike = reference / MAX_LENGTH_RATIO < measured < reference * MAX_LENGTH_RATIO
    return alike and reference > MIN_GRAVITY
