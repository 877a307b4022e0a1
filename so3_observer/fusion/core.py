"""What the attitude filter and the inertial filter share: the lock, the sources and the history.

They differ only in their state, and `estimate_position` changes from one to the other on the run.
"""

from collections import Counter
from math import inf, isfinite, radians

import numpy as np

from ..errors import InputError
from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion, Vector
from ..paper.law import Observer
from ..parameters.filter_settings import FilterSettings
from .evidence import ATTITUDE, BIAS, HEADING, POSITION, USED, SourceRecord
from .gains import RICCATI, ConstantGain, Gain
from .gravity_fusion import GravityFusion
from .inertial_state import InertialState
from .lock import MARKER_TIMEOUT, MAX_TRUSTED_HEADING_SIGMA, Event, Lock, State
from .marker_fusion import MarkerFusion
from .sources.comparison import Image, MarkerView
from .sources.gravity import MAX_RAW_STEP
from .sources.gravity_smoothing import STEP
from .sources.magnetometer import LASTING_SIGMA, MagnetometerSource
from .sources.marker_gate import SightingGate
from .sources.position import MAX_LINEAR_POSITION_SIGMA, Fix, PositionSource
from .state import UNKNOWN_ANGLE, AttitudeState
from .strapdown import HISTORY, Strapdown

DISTURBING_GAP_VARIANCE = radians(0.1) ** 2  # the constant gains would take more than this for bias
MAX_LINEAR_HEADING_SIGMA = radians(30.0)  # a heading less certain must be found afresh


class Filter:
    """Times are seconds on one clock. All but the gyro may be late or out of order by up to 4 s.

    Attributes to read:
        lock: how far the estimate is trusted, and why.
        sources: a `SourceRecord` for each source that has given anything, by name.
        events: counts of what the gates and the recoveries did.
        estimates_position: whether the state is the inertial one.
        attitude_covariance: 3 x 3 by rows in rad^2, about the world's axes; at most 0.1 s old.
    """

    def __init__(
        self,
        settings: FilterSettings | None = None,
        quat_xyzw: Floats | None = None,
        bias: Floats = so3.ZERO,
    ) -> None:
        settings = settings or FilterSettings()
        bias = Observer(0.0, 0.0, bias=bias).bias
        self.events: Counter[str] = Counter()
        self.lock = Lock(self.events)
        self.sources: dict[str, SourceRecord] = {}
        self._markers = MarkerFusion(settings, self.lock, self.sources)
        self._gravity = GravityFusion(bias, self.lock, self.sources, self.events)
        self._magnetometer: MagnetometerSource | None = None
        self._positions = PositionSource(SourceRecord("m"))
        self._strapdown = Strapdown(settings, bias, -inf, so3.ZERO, so3.IDENTITY)
        covariance = np.diag([UNKNOWN_ANGLE] * 3 + [settings.initial_bias_sigma**2] * 3)
        self._state = AttitudeState(self._strapdown, so3.IDENTITY, covariance)
        self.estimates_position = False
        self._step_times = (-inf, -inf)  # of the last step and the one before
        self._held_time = -inf  # when a marker or a position last held the velocity
        self._publish()
        if quat_xyzw is not None:
            self.set_attitude(quat_xyzw)

    @property
    def settings(self) -> FilterSettings:
        """The settings, which may be replaced at any time."""
        return self._strapdown.settings

    @settings.setter
    def settings(self, settings: FilterSettings) -> None:
        self._strapdown.settings = settings

    @property
    def time(self) -> float:
        """The time of the newest gyro sample, which is the estimate's."""
        return self._strapdown.times[-1]

    @property
    def quat_xyzw(self) -> Quaternion:
        """The attitude, IMU frame to world."""
        return so3.multiply(self._state.present_frame, self._strapdown.quats[-1])

    @property
    def bias(self) -> Floats:
        """The gyro bias in rad/s, IMU frame."""
        return self._strapdown.bias

    @property
    def covariance(self) -> Array:
        """The 6 x 6 covariance of the attitude and the bias."""
        covariance = self._state.present_covariance[:6, :6].copy()
        covariance[ATTITUDE, ATTITUDE] = np.reshape(self.attitude_covariance, (3, 3))
        return covariance

    @property
    def bias_variances(self) -> list[float]:
        return self._state.present_covariance.diagonal()[BIAS].tolist()

    @property
    def initialized(self) -> bool:
        """Whether there is an attitude at all."""
        return self.lock.has_attitude

    @property
    def heading_known(self) -> bool:
        """Whether markers, the magnetometer or the caller have fixed the heading."""
        return self.lock.in_world or self.lock.state is State.MAGNETIC

    @property
    def heading_observed(self) -> bool:
        """Whether a marker that shows the heading was accepted within the last second."""
        return self.lock.heading_observed(self.time)

    @property
    def starting(self) -> bool:
        """Whether `fast_start` is still finding the bias."""
        return self.settings.fast_start and self.lock.state is not State.LOCKED

    @property
    def gate(self) -> SightingGate:
        """The newest camera's measured noise, and each marker's record."""
        return self._markers.gate

    @property
    def gravity_source(self) -> str:
        """One of "compensated", "plain", "inertial" and "none"."""
        return self._gravity.source.kind

    @property
    def gravity_term(self) -> tuple[Floats, float] | None:
        """Gravity's reference and weight at the last correction."""
        return self._gravity.source.term

    def set_attitude(self, quat_xyzw: Floats) -> None:
        """Take an attitude as a guess, which the directions may overrule at once."""
        quat = Observer(0.0, 0.0, quat_xyzw).quat_xyzw
        self._state.advance(self.time)
        self._state.turn(so3.multiply(quat, so3.inverse(self.quat_xyzw)))
        self._doubt(Event.GUESSED)

    def doubt(self) -> None:
        """Declare that the gyro has missed some motion, so that the next directions rule."""
        self._doubt(Event.MOTION_MISSED)

    def quat_at(self, time: float) -> Quaternion:
        """Return the attitude at a recent time, carried back from the present by the gyro."""
        return so3.multiply(self._state.present_frame, self._strapdown.quat_at(time))

    def raw_means(self, start: float, end: float) -> tuple[Floats | None, Floats | None]:
        """Return the gyro's mean reading over a whole recent span, and the force at its end."""
        strapdown = self._strapdown
        covered = strapdown.times[0] <= start < end < start + 1.0
        return strapdown.measured_rate(start, end) if covered else None, strapdown.force_at(end)

    def plain_gravity(self, time: float) -> Vector | None:
        """Return down in the IMU's frame at a recent time, by the gyro and accelerometer alone."""
        return self._gravity.source.plain_at(self._state, time)

    @property
    def lack(self) -> str:
        """What the markers lacked for a start, when one was last tried."""
        return self._markers.lack

    @property
    def gyro_excess(self) -> float:
        """How many times the gyro's noise is above its settings, as the markers show it."""
        return self._strapdown.gyro_noise_factor**0.5

    @property
    def gravity_size(self) -> float:
        """The length of the smoothed specific force, in g."""
        return self._gravity.source.size

    @property
    def position_noise(self) -> float:
        """The noise of the given positions on each axis in m, as the accelerometer shows it."""
        return self._gravity.source.smoother.position_noise

    def motion(self) -> tuple[Vector, Vector] | None:
        """Return the IMU's position and velocity in the world, while the position is of use."""
        state = self._state
        return state.motion_now() if isinstance(state, InertialState) and self._located else None

    def estimate_position(self, inertial: bool) -> None:
        """Change the state, keeping the attitude and the bias. Recent fixes give the position."""
        old, self.estimates_position = self._state, inertial
        if isinstance(old, InertialState) and not inertial:
            self._state = AttitudeState(
                self._strapdown, so3.IDENTITY, old.covariance[:6, :6].copy()
            )
            self._state.stand_where(old)
            self._strapdown.gyro_noise_factor = 1.0  # Only the inertial filter measures it.
        elif inertial and not isinstance(old, InertialState):
            self._state = InertialState(old)
            for fix in reversed(self._positions.recent):
                self._apply_fix(fix)
        self._publish()

    def update_gyro(self, time: float, gyro: Floats, force: Floats | None = None) -> None:
        """Advance to `time` with a rate in rad/s and a specific force in m/s^2, IMU frame."""
        strapdown = self._strapdown
        if not isfinite(time + gyro[0] + gyro[1] + gyro[2]):
            raise _not_finite(time)
        if not 0.0 <= time - strapdown.times[-1] <= HISTORY:
            self.begin(time, gyro)
            return
        gap_variance = strapdown.append(time, gyro, force)
        if gap_variance > DISTURBING_GAP_VARIANCE:
            self.lock.handle(Event.GAP_BRIDGED)
            self._publish()
        if time - self._step_times[0] >= STEP:
            self._step()

    def begin(self, time: float, gyro: Floats) -> None:
        """Start the history afresh, as after a jump in time; the turn in between is unknown."""
        old, inertial = self._state, self.estimates_position
        old.advance(self.time)
        self.estimate_position(False)
        self._strapdown = Strapdown(self.settings, self.bias, time, gyro, self.quat_xyzw)
        self._state = AttitudeState(self._strapdown, so3.IDENTITY, self._state.covariance)
        self._step_times, self._held_time = (time, time), -inf
        self._positions.recent.clear()
        self._markers.forget_times()
        if old.time > -inf:
            self.doubt()
        self.estimate_position(inertial)

    def update_gravity(self, time: float, down_imu: Floats) -> None:
        """Take minus the specific force over g, IMU frame."""
        if not isfinite(time + down_imu[0] + down_imu[1] + down_imu[2]):
            raise _not_finite(time)
        state, gravity = self._state, self._gravity.source
        if not self.lock.has_attitude and 0.5 < so3.norm(down_imu) < 1.5:
            state.advance(self.time)
            turn = so3.between(so3.rotate(self.quat_xyzw, down_imu), so3.DOWN)
            self._gravity.level(state, turn, Event.LEVELLED)
            self._publish()
        if self._strapdown.settings.smooth_gravity:
            gravity.smoother.add_sample(time, down_imu)
        elif self.initialized and any(down_imu) and abs(self.time - time) < MAX_RAW_STEP:
            state.advance(min(time, self.time))
            if (dt := gravity.raw(state, time, down_imu)) > 0.0:
                self._gravity.correct(state, dt, self._gain())
                self._publish()

    def update_gravity_reference(self, time: float, reference_world: Floats) -> None:
        """Take (0, 0, -1) less the IMU's acceleration over g, world frame."""
        if not isfinite(time + sum(reference_world)):
            raise _not_finite(time)
        self._gravity.source.smoother.add_reference(time, reference_world)

    def update_magnetometer(self, time: float, field_imu: Floats) -> None:
        """Take the magnetic field in any unit, IMU frame."""
        if not isfinite(time + sum(field_imu)):
            raise _not_finite(time)
        if self._magnetometer is None:
            self.sources["magnetometer"] = record = SourceRecord("rad")
            self._magnetometer = MagnetometerSource(record, self.settings.magnetic_declination)
        self._magnetometer.add(time, field_imu)

    def update_position(self, time: float, position: Floats, variances: Floats) -> None:
        """Take the IMU's position in the world in m, with its variance on each axis."""
        if not (isfinite(time + sum(position) + sum(variances)) and min(variances) >= 0.0):
            raise _not_finite(time)
        fix = Fix(time, position, variances)
        if not self._positions.add(fix):
            return
        self.sources["position"] = record = self._positions.record
        if self.estimates_position:
            self._apply_fix(fix)
            self._publish()
        else:  # It is in the reference directions.
            record.note(time, USED)

    def update_image(self, image: Image) -> list[MarkerView]:
        """Take the markers of one image, no newer than the gyro; return those that were used."""
        if not (image.views and -inf < self._strapdown.times[0] <= image.time):
            return []
        fixes, was_locked = self._positions.recent, self.lock.state is State.LOCKED
        fix = fixes[-1] if fixes and abs(fixes[-1].time - image.time) < MARKER_TIMEOUT else None
        used = self._markers.update(self._state, image, self._gravity.source, self._gain, fix)
        if used:
            self._held_time = max(self._held_time, image.time)
        if was_locked and self.lock.state is State.LOCKED and not self.estimates_position:
            self._state.refresh_attitude()  # The covariance is steady, and waits for the next step.
        else:
            self._publish()
        return used

    def _gain(self) -> Gain:
        settings = self._strapdown.settings
        if settings.gain_mode == "riccati" or self.starting or self.estimates_position:
            return RICCATI
        return ConstantGain(settings.k_r, settings.k_gamma)

    def _doubt(self, event: Event) -> None:
        state = self._state
        self.lock.handle(event)
        self._gravity.forget()
        state.advance(self.time)
        state.forget(ATTITUDE, (UNKNOWN_ANGLE / 4, UNKNOWN_ANGLE / 4, UNKNOWN_ANGLE))
        if isinstance(state, InertialState):
            state.lose_position()
        self._publish()

    def _step(self) -> None:
        """Ten times a second: correct with the sources that are averaged, and publish."""
        state, now, (last, before_last) = self._state, self.time, self._step_times
        self._step_times = (now, last)
        # The state stays a little behind, so that most images find it at or before their time.
        state.advance(before_last)
        self._strapdown.forget()
        state.follow_vertical(now - last)
        if not self._markers.used:
            state.doubt_moving_bias(now - last)
        elif self._gain() is RICCATI:
            state.doubt_running_bias()
        if self.settings.smooth_gravity:
            self._step_gravity(now - last)
        if self._magnetometer and self._gravity.source.gate.level:
            self._magnetometer.fuse(state, self.lock, bool(self._markers.used))
        if isinstance(state, InertialState):
            state.placed &= (
                state.covariance[POSITION, POSITION].trace() < MAX_LINEAR_POSITION_SIGMA**2
            )
        if state.covariance[HEADING, HEADING] > MAX_LINEAR_HEADING_SIGMA**2:
            self.lock.handle(Event.DRIFTED)
        self._publish()

    def _step_gravity(self, dt: float) -> None:
        # The reference has a horizontal part, which needs the heading.
        compensate = (
            self.settings.compensate_acceleration
            and not self.estimates_position
            and self.attitude_covariance[8] < MAX_TRUSTED_HEADING_SIGMA**2
        )
        held = self._located and self.time - self._held_time < MARKER_TIMEOUT
        self._gravity.step(self._state, dt, self._gain(), compensate, held)

    def _apply_fix(self, fix: Fix) -> None:
        if isinstance(state := self._state, InertialState) and self._positions.fuse(
            state, fix, self.heading_known
        ):
            self._held_time = max(self._held_time, fix.time)

    def _publish(self) -> None:
        """Carry the state to the present, and add to its covariance the errors that persist."""
        state = self._state
        state.refresh()
        covariance = state.present_covariance
        lasting = self._markers.lasting_variance
        if not self._markers.used:  # The accelerometer's bias passes for tilt.
            lasting = (self.settings.acceleration_bias_sigma / so3.GRAVITY) ** 2
        x, y, z = covariance[ATTITUDE, ATTITUDE].tolist()
        x[0], y[1], z[2] = x[0] + lasting, y[1] + lasting, z[2] + lasting
        if not self.heading_known:
            x[2] = y[2] = 0.0
            z = [0.0, 0.0, UNKNOWN_ANGLE]
        elif self._magnetometer and not (self.heading_observed or self._magnetometer.learnt_for):
            z[2] += LASTING_SIGMA**2
        mirror = self._markers.mirror
        z[2] += mirror.heading_variance
        self.attitude_covariance: list[float] = x + y + z
        self._located = False
        self.motion_covariance: Array = None  # of attitude, bias, position and velocity
        if isinstance(state, InertialState) and state.placed:
            if mirror.position_variance:
                covariance = covariance.copy()
                covariance[POSITION, POSITION] += (
                    np.diag((0.5, 0.5, 0.0)) * mirror.position_variance
                )
            self.motion_covariance = covariance
            sigma_limit = self.settings.max_position_sigma
            self._located = covariance[POSITION, POSITION].trace() < sigma_limit**2


def _not_finite(time: float) -> InputError:
    return InputError(f"a sample at time {time} is not finite")
