"""The observer fed properly: late sightings, smoothed gravity, gates and a covariance."""

from collections import Counter, deque
from math import inf, isfinite, radians

from ..errors import InputError
from ..geometry import so3
from ..geometry.alignment import Pair, agreeing, consensus
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion, Vector
from ..paper.law import Observer
from ..parameters.filter_settings import FilterSettings
from . import gravity_gate
from . import gravity_smoothing as gravity
from .gains import UNKNOWN_ANGLE
from .gravity_gate import FAR, GravityGate
from .gravity_smoothing import GravitySmoother, Smoothed
from .sightings import Sighting, SightingGate, error_angles
from .state import State
from .strapdown import bias_turn, since

MAX_GYRO_GAP = 0.25  # s; the turn during a longer gap is unknown
MARKER_TIMEOUT = 1.0  # s without an accepted marker, after which heading counts as unobserved
PATIENCE = 1.0  # s for which several markers must outvote the estimate; mocap glitches are shorter
LONE_PATIENCE = 2.0  # s, for a single marker or a small disagreement
SUSPECT_PATIENCE = 30.0  # s, if that marker is already suspect
RESTART_VARIANCE = radians(5.0) ** 2
RESTART_BIAS_VARIANCE = 0.05**2  # a changed bias may be why the estimate was lost
MIN_START = 4.0  # s
SETTLED_BIAS_VARIANCE = 0.003**2


class AttitudeFilter:
    """Attitude and gyro bias from one update method a sensor, each at its own rate.

    Times are seconds on one clock. All but the gyro may be late or out of order by up to 4 s.

    Attributes to read:
        initialized: whether there is an attitude at all.
        heading_known: whether markers, or the caller, have fixed the heading.
        starting: whether `fast_start` is still finding the bias.
        gravity_source: "compensated", "plain" or "none".
        gravity_term: gravity's reference and weight at the last correction.
        gate: the sightings' measured noise and each marker's record.
        events: counts of what the gates and the recoveries did.
    """

    def __init__(
        self,
        settings: FilterSettings | None = None,
        quat_xyzw: Floats | None = None,
        bias: Floats = so3.ZERO,
    ) -> None:
        self._state = State(settings or FilterSettings(), bias)
        self.gate = SightingGate(self.settings)
        self.events: Counter[str] = Counter()
        self.initialized = self.heading_known = False
        self.starting = False
        self._raw_gravity_time = self._start_time = -inf
        self._begin(-inf, so3.ZERO)
        if quat_xyzw is not None:
            self.set_attitude(quat_xyzw)

    @property
    def settings(self) -> FilterSettings:
        """The settings, which may be replaced at any time."""
        return self._state.settings

    @settings.setter
    def settings(self, settings: FilterSettings) -> None:
        self._state.settings = settings

    @property
    def time(self) -> float:
        """The time of the newest gyro sample, which is the estimate's."""
        return self._state.time

    @property
    def quat_xyzw(self) -> Quaternion:
        """The attitude, IMU frame to world."""
        return self._state.observer.quat_xyzw

    @property
    def bias(self) -> Vector:
        """The gyro bias in rad/s, IMU frame."""
        return self._state.observer.bias

    @property
    def attitude_covariance(self) -> list[float]:
        """3 x 3 by rows in rad^2, about the world's axes; at most 0.1 s old."""
        return self._state.attitude_covariance

    @property
    def covariance(self) -> Array:
        """The 6 x 6 covariance of the attitude and the bias."""
        return self._state.covariance.matrix.copy()

    @property
    def heading_observed(self) -> bool:
        """Whether a marker off the vertical was accepted within the last second."""
        return self._state.time - self._heading_time < MARKER_TIMEOUT

    def set_attitude(self, quat_xyzw: Floats) -> None:
        """Take an attitude as a guess, which the directions may overrule at once."""
        quat = Observer(0.0, 0.0, quat_xyzw).quat_xyzw
        self._state.turn(so3.multiply(quat, so3.inverse(self.quat_xyzw)))
        self.initialized = self.heading_known = True
        self.doubt()

    def doubt(self) -> None:
        """Declare that the gyro has missed some motion, so that the next directions rule."""
        self.gravity_source = "none"
        self.gravity_term: tuple[Floats, float] | None = None
        self._confirmed = False  # whether markers have agreed with the estimate since
        self._start_over()
        self._heading_time, self._lost_time = -inf, inf
        self._images: deque[tuple[float, Quaternion, list[Sighting]]] = deque(maxlen=64)
        self._smoother = GravitySmoother()
        self._gravity_gate = GravityGate()
        self._gravity_pair: Smoothed | None = None
        self._plain_pair: Smoothed | None = None
        self._state.restart_covariance(UNKNOWN_ANGLE / 4, UNKNOWN_ANGLE)

    def update_gyro(self, time: float, gyro: Floats) -> None:
        """Advance to `time` with a rate in rad/s, IMU frame."""
        state = self._state
        if 0.0 <= time - state.time <= MAX_GYRO_GAP:
            state.advance(time, gyro)
            if time - self._step_time >= gravity.STEP:
                self._step()
        else:
            _require_finite(time, gyro)
            self._begin(time, gyro)

    def update_gravity(self, time: float, down_imu: Floats) -> None:
        """Take minus the specific force over g, IMU frame."""
        _require_finite(time, down_imu)
        state = self._state
        if not self.initialized and 0.5 < so3.norm(down_imu) < 1.5:
            state.turn(so3.between(so3.rotate(self.quat_xyzw, down_imu), so3.DOWN))
            state.restart_covariance(FAR**2, UNKNOWN_ANGLE)
            self.initialized = True
        if state.settings.smooth_gravity:
            self._smoother.add_sample(time, down_imu)
        elif self.initialized and any(down_imu) and abs(state.time - time) < MAX_GYRO_GAP:
            dt, self._raw_gravity_time = time - self._raw_gravity_time, time
            state.catch_up()
            measured = so3.rotate(state.strapdown.quat_at(time), so3.unit(down_imu))
            pair = Smoothed(time, so3.DOWN, measured, state.strapdown.drift_at(time), 0.0, False)
            self._gravity_pair = pair
            if dt > 0.0:
                self._apply_gravity(pair, min(dt, MAX_GYRO_GAP))

    def update_gravity_reference(self, time: float, reference_world: Floats) -> None:
        """Take (0, 0, -1) less the IMU's acceleration over g, world frame."""
        _require_finite(time, reference_world)
        self._smoother.add_reference(time, reference_world)

    def update_sightings(self, time: float, sightings: list[Sighting]) -> list[Sighting]:
        """Take the markers of one image, no newer than the gyro; return those that were used."""
        state, settings = self._state, self._state.settings
        if not (sightings and -inf < state.strapdown.times[0] <= time):
            return []
        state.catch_up()
        at = time if settings.compensate_delay else state.time
        quat_gyro_imu = state.strapdown.quat_at(at)
        quat_world_gyro, lag = state.look_back(state.strapdown.drift_at(at))
        quat_world_imu = so3.multiply(quat_world_gyro, quat_gyro_imu)
        errors = error_angles(quat_world_imu, sightings)
        _require_finite(time, (sum(errors), 0.0, 0.0))
        passed = self.gate.judge(
            settings, sightings, errors, state.attitude_covariance, self._smoother.position_noise
        )
        fitting = sum(ok and error < FAR for ok, error in zip(passed, errors))
        self._images.append((time, quat_gyro_imu, sightings))
        if 2 * fitting > len(sightings) and self.heading_known:
            self._lost_time = inf
        elif self._recover(time, fitting):
            return sightings
        if not self.heading_known:
            return []
        self.gate.record(sightings, errors, passed, fitting, self.heading_observed)
        used = [sighting for sighting, ok in zip(sightings, passed) if ok]
        if used:
            dt = self.gate.interval(time)
            constant = None if self._riccati() else (quat_world_imu, dt)
            weight = settings.marker_weight if constant else 1.0
            directions = [(reference, measured, weight) for _, reference, measured in used]
            state.correct(quat_world_imu, directions, weight * self.gate.variance, lag, constant)
        if fitting:
            self._confirmed = self._gravity_gate.level = True
            if any(abs(sighting.reference[2]) < 0.995 for sighting in used):
                self._heading_time = state.time
            if self.starting:
                self._start_time = min(self._start_time, time)
                settled = state.covariance.bias_variance() < SETTLED_BIAS_VARIANCE
                self.starting = not settled or time - self._start_time < MIN_START
        return used

    def quat_at(self, time: float) -> Quaternion:
        """Return the attitude at a recent time, carried back from the present by the gyro."""
        state = self._state
        return so3.multiply(so3.inverse(state.quat_gyro_world), state.strapdown.quat_at(time))

    def plain_gravity(self, time: float) -> Vector | None:
        """Return down in the IMU's frame at a recent time, by the gyro and accelerometer alone."""
        pair, strapdown = self._plain_pair, self._state.strapdown
        if pair is None or not 0.5 < so3.norm(pair.measured) < 2.0:
            return None
        lag = since(pair.drift, strapdown.drift_at(time))
        down_gyro = so3.rotate(bias_turn(lag, self.bias), pair.measured)
        return so3.rotate(so3.inverse(strapdown.quat_at(time)), down_gyro)

    def _riccati(self) -> bool:
        return self.starting or self._state.settings.gain_mode == "riccati"

    def _begin(self, time: float, gyro: Floats) -> None:
        """Start the histories: at the first sample, and after a gap or a jump in time."""
        self._state.begin(time, gyro)
        self._step_time = self._raw_gravity_time = time
        self._attempt_time = -inf
        self.gate.forget_times()
        self.doubt()

    def _step(self) -> None:
        """Smooth the gravity samples since the last step, and correct with the result."""
        state, smoother = self._state, self._smoother
        dt, self._step_time = state.time - self._step_time, state.time
        state.catch_up()
        if not state.settings.smooth_gravity:
            return
        self.gravity_source, self.gravity_term = "none", None
        jumps = smoother.jumps
        if not smoother.step(state.strapdown, so3.inverse(state.quat_gyro_world)):
            return
        self.events["position_jump"] += smoother.jumps - jumps
        pair = self._plain_pair = smoother.plain()
        # The reference has a horizontal part, which needs the heading.
        if state.attitude_covariance[8] < FAR**2 and state.settings.compensate_acceleration:
            pair = smoother.compensated(state.time) or pair
        size = so3.norm(pair.reference)
        if size > 0.1 and 0.5 < so3.norm(pair.measured) / size < 2.0 and self.initialized:
            self._gravity_pair = pair
            self._apply_gravity(pair, dt)

    def _apply_gravity(self, pair: Smoothed, dt: float) -> None:
        state, settings = self._state, self._state.settings
        quat_world_gyro, lag = state.look_back(pair.drift)
        if settings.smooth_gravity and not self._admit(pair, quat_world_gyro):
            return
        self.gravity_source = "compensated" if pair.compensated else "plain"
        density = settings.gravity_noise**2 + pair.noise
        weight, constant = 1.0, None
        # The paper's law needs a second direction; without one this is a Riccati tilt filter.
        alone = settings.smooth_gravity and not self.heading_observed
        if not (alone or self._riccati()):
            weight = settings.gravity_weight * settings.gravity_noise**2 / density
            constant = (so3.multiply(quat_world_gyro, state.strapdown.quat_at(pair.time)), dt)
        self.gravity_term = (pair.reference, weight if constant else settings.gravity_weight)
        directions = [(pair.reference, pair.measured, weight)]
        spare_heading = not self._confirmed
        state.correct(
            quat_world_gyro, directions, weight * density / dt, lag, constant, spare_heading
        )

    def _admit(self, pair: Smoothed, quat_world_gyro: Quaternion) -> bool:
        """Gate gravity; if it keeps contradicting the estimate and no marker objects, level."""
        state, gate = self._state, self._gravity_gate
        tilt_sigma = abs(state.attitude_covariance[0] + state.attitude_covariance[4]) ** 0.5
        verdict = gate.judge(state.time, pair, quat_world_gyro, tilt_sigma)
        if verdict == gravity_gate.OVERRULE and not self.heading_observed:
            if not state.settings.reinitialize:
                return True
            state.turn(so3.between(so3.rotate(quat_world_gyro, pair.measured), pair.reference))
            self._restarted(FAR**2, UNKNOWN_ANGLE, was_sure=gate.level)
            self._gravity_gate, self._confirmed = GravityGate(), False
            return False
        if verdict == gravity_gate.ADMIT or not state.settings.reject_outliers:
            return True
        if verdict != gravity_gate.SKIP:
            self.events[gravity_gate.OUTLIER if verdict == gravity_gate.OVERRULE else verdict] += 1
        return False

    def _recover(self, time: float, fitting: int) -> bool:
        """Start again if another attitude suits more markers; return whether that was done."""
        self._lost_time = min(self._lost_time, time)
        lost_for = time - self._lost_time
        if abs(time - self._attempt_time) < 0.1:
            return False
        self._attempt_time = time
        recent = self._recent_sightings(time, MARKER_TIMEOUT if self._confirmed else 0.0)
        if (
            len(recent) == 1
            and self.gate.is_suspect(*recent)
            and self._confirmed
            and lost_for < SUSPECT_PATIENCE
        ):
            return False
        if self.settings.reinitialize or not self.heading_known:
            pairs = list(recent.values())
            tolerance = min(self.gate.tolerance(self.settings), FAR) if self._confirmed else FAR
            turn, votes = consensus(pairs, self._gravity_in_world(), tolerance)
            present = len(agreeing(so3.IDENTITY, pairs, tolerance)) if self.heading_known else 0
            plain = votes > 1 and so3.distance(turn, so3.IDENTITY) > FAR
            patience = PATIENCE if plain else LONE_PATIENCE
            if votes > present and (lost_for >= patience or not self._confirmed):
                self._state.turn(turn)
                self._restarted(RESTART_VARIANCE, RESTART_VARIANCE, was_sure=self._confirmed)
                self.initialized = self.heading_known = True
                self._heading_time, self._lost_time = self.time, inf
                self.gate.forget_times()
                self.gate.interval(time)
                return True
        if lost_for > LONE_PATIENCE and self._confirmed and not (fitting or self.heading_observed):
            self.events["gate_opened"] += 1
            self.gate.forget_noise()
            self._start_over()
            self._state.restart_covariance(FAR**2, UNKNOWN_ANGLE, RESTART_BIAS_VARIANCE)
            self._confirmed, self._lost_time = False, inf
        return False

    def _restarted(self, tilt_variance: float, heading_variance: float, was_sure: bool) -> None:
        bias_variance = RESTART_BIAS_VARIANCE if was_sure else 0.0
        self._state.restart_covariance(tilt_variance, heading_variance, bias_variance)
        if was_sure:
            self.events["restart"] += 1
            self.gate.forget_noise()
            self._start_over()

    def _start_over(self) -> None:
        """Use Riccati gains for a while: constant ones would take a sudden error for bias."""
        self.starting = self.settings.fast_start
        self._start_time = inf

    def _recent_sightings(self, time: float, span: float) -> dict[int, Pair]:
        """Return each marker's last sighting, turned into the world frame by the estimate."""
        quat_world_gyro = so3.inverse(self._state.quat_gyro_world)
        return {
            id_: (reference, so3.rotate(so3.multiply(quat_world_gyro, quat_gyro_imu), measured))
            for image_time, quat_gyro_imu, sightings in self._images
            if abs(time - image_time) <= span
            for id_, reference, measured in sightings
        }

    def _gravity_in_world(self) -> Pair | None:
        pair = self._gravity_pair
        if pair is None:
            return None
        measured = so3.rotate(self._state.look_back(pair.drift)[0], pair.measured)
        return so3.unit(pair.reference), so3.unit(measured)


def _require_finite(time: float, vector: Floats) -> None:
    if not isfinite(time + vector[0] + vector[1] + vector[2]):
        raise InputError(f"a sample at time {time} is not finite")
