"""What the attitude filter and the inertial filter share: one update method for each sensor.

They differ only in the blocks of the state, and `estimate_position` changes those on the run.
"""

from math import inf, isfinite

import numpy as np

from ..errors import InputError
from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion, Vector
from ..paper.law import Observer
from ..parameters.filter_settings import FilterSettings
from . import recovery
from .aiding.gravity.source import GravitySource
from .aiding.magnetometer import MagnetometerSource
from .aiding.markers.camera import SightingNoise
from .aiding.markers.source import MarkerSource
from .aiding.markers.views import MarkerFrame, MarkerView
from .aiding.position import Fix, PositionSource
from .aiding.wheels import WheelSource
from .estimator import Estimator
from .lock import Event
from .motion.strapdown import between, noise_of
from .tuning import HISTORY, TIMEOUT


class Filter(Estimator):
    """The estimator with its sources. Bad input raises `InputError`."""

    def __init__(
        self,
        settings: FilterSettings | None = None,
        quat_xyzw: Floats | None = None,
        bias: Floats = so3.ZERO,
    ) -> None:
        super().__init__(settings or FilterSettings(), bias)
        self._gravity, self.markers = self.source(GravitySource), self.source(MarkerSource)
        if quat_xyzw is not None:
            self.set_attitude(quat_xyzw)

    @property
    def settings(self) -> FilterSettings:
        """The settings, which may be replaced at any time."""
        return self.state.settings

    @settings.setter
    def settings(self, settings: FilterSettings) -> None:
        self.state.strapdown.settings = settings
        self.state.retune()

    @property
    def bias(self) -> Floats:
        """The gyro bias in rad/s, IMU frame."""
        return self.state.bias.value

    @property
    def covariance(self) -> Array:
        """The 6 x 6 covariance of the attitude and the bias."""
        covariance = self.state.present_joint(self.state.attitude, self.state.bias)
        covariance[:3, :3] = np.reshape(self.attitude_covariance, (3, 3))
        return covariance

    @property
    def motion_covariance(self) -> Array:
        """18 x 18, of the attitude, bias, position, velocity, accelerometer bias and gravity.

        It is None with no position.
        """
        if self.pose_covariance is None:
            return None
        state = self.state
        blocks = (state.bias, state.position, state.velocity, state.force_bias, state.map_tilt)
        covariance = np.pad(state.present_joint(state.attitude, *blocks), (0, 1))
        pose = np.r_[:3, 6:12]
        covariance[np.ix_(pose, pose)] = self.pose_covariance
        return covariance

    @property
    def bias_variances(self) -> list[float]:
        return self.state.marginal(self.state.bias).diagonal().tolist()

    @property
    def estimates_position(self) -> bool:
        """Whether the position is in the state, and not given."""
        return self.state.position in self.state

    @property
    def initialized(self) -> bool:
        """Whether there is an attitude at all."""
        return self.lock.has_attitude

    @property
    def heading_known(self) -> bool:
        """Whether markers, the magnetometer or the caller have fixed the heading."""
        return self.lock.heading_known

    @property
    def heading_observed(self) -> bool:
        """Whether a marker that shows the heading was accepted within the last second."""
        return self.lock.heading_observed(self.time)

    @property
    def starting(self) -> bool:
        """Whether `fast_start` is still finding the bias."""
        return self.settings.fast_start and not self.lock.settled

    @property
    def gate(self) -> SightingNoise:
        """The newest camera's measured noise, and each marker's record."""
        return self.markers.noise

    @property
    def gravity_source(self) -> str:
        """One of "compensated", "plain", "inertial" and "none"."""
        return self._gravity.kind

    @property
    def gravity_term(self) -> tuple[Floats, float] | None:
        """Gravity's reference and weight at the last correction."""
        return self._gravity.term

    @property
    def lack(self) -> str:
        """What the markers lacked for a start, when one was last tried."""
        return self.markers.no_start

    @property
    def gyro_excess(self) -> float:
        """How many times the gyro's noise is above its settings, as the markers show it."""
        return self.state.strapdown.gyro_noise_factor**0.5

    @property
    def gravity_size(self) -> float:
        """The length of the smoothed specific force, in g."""
        return self._gravity.size

    @property
    def position_noise(self) -> float:
        """The noise of the given positions on each axis in m, as the accelerometer shows it."""
        return self._gravity.smoother.position_noise

    def set_attitude(self, quat_xyzw: Floats) -> None:
        """Take an attitude as a guess, which the directions may overrule at once."""
        quat = Observer(0.0, 0.0, quat_xyzw).quat_xyzw
        self._advance(self.time)
        self.state.refresh()
        self.state.turn(so3.multiply(quat, so3.inverse(self.quat_xyzw)))
        self._doubt(Event.GUESSED)

    def doubt(self) -> None:
        """Declare that the gyro has missed some motion, so that the next directions rule."""
        self._doubt(Event.MOTION_MISSED)

    def forget_positions(self) -> None:
        """Declare that the given positions were wrong, so that the markers start afresh."""
        if positions := self.joined(PositionSource):
            positions.forget_times()
        self.markers.forget_learnt()
        self.state.advance(self.time)
        recovery.give_up(self.state, self.lock, Event.MISPLACED)
        self._publish()

    def forget_odometry(self, misplaced: bool) -> None:
        """Declare that the odometry was wrong until now, and so is what was learnt from it."""
        self.source(WheelSource).forget_learnt()
        self.markers.changes.forget()
        self.markers.landmarks.moved.clear()
        if misplaced and self.estimates_position:
            self.markers.forget_learnt()
            self.state.lose_position()
            self._publish()

    def forget_north(self) -> None:
        """Declare that the magnetometer was wrong. A heading that rests on it is unknown again."""
        if field := self.joined(MagnetometerSource):
            field.forget_times()
        if not self.lock.in_world:
            self._doubt(Event.MOTION_MISSED)

    def guess_pose(self, turn: float, position: Floats, variances: Floats) -> None:
        """Turn about the vertical and move the IMU to `position`; markers may overrule that.

        The `variances` are those of x, y, z and the heading.
        """
        self._advance(self.time)
        self.state.set_heading(turn, variances[3])
        self.state.place(position, self.state.time, variances[:3])
        self.lock.handle(Event.GUESSED)
        self.markers.lone.close()
        self.markers.changes.forget(is_guessed=True)
        self.markers.kidnap.clear()
        self._publish()

    def quat_at(self, time: float) -> Quaternion:
        """Return the attitude at a recent time, carried back from the present by the gyro."""
        return so3.multiply(self.state.present.quat_world_gyro, self.state.strapdown.quat_at(time))

    def raw_means(self, start: float, end: float) -> tuple[Floats | None, float, Floats | None]:
        """Return the gyro's mean over a recent span, its turn's variance, and the last force."""
        strapdown = self.state.strapdown
        if not strapdown.times[0] <= start < end < start + TIMEOUT:
            return None, 0.0, strapdown.force_at(end)
        span = between(strapdown.integrals_at(start), strapdown.integrals_at(end))
        return strapdown.measured_rate(start, end), noise_of(span)[0], strapdown.force_at(end)

    def plain_gravity(self, time: float) -> Vector | None:
        """Return down in the IMU's frame at a recent time, by the gyro and accelerometer alone."""
        return self._gravity.plain_at(time)

    def estimate_position(self, inertial: bool) -> None:
        """Change the state, keeping the attitude and the bias. Recent fixes give the position."""
        if not inertial:
            self.markers.lone.hand_over()
            self.markers.changes.forget()
        self.state.estimate_position(inertial)
        if inertial and (positions := self.joined(PositionSource)):
            positions.hand_over()
        self._advance(self.state.time)
        self._publish()

    def update_gyro(self, time: float, gyro: Floats, force: Floats | None = None) -> None:
        """Advance to `time` with a rate in rad/s and a specific force in m/s^2, IMU frame."""
        gyro, force = as_vector(time, gyro), None if force is None else as_vector(time, force)
        if 0.0 <= time - self.time <= HISTORY:
            self._propagate(time, gyro, force)
        else:
            self.begin(time, gyro)

    def begin(self, time: float, gyro: Floats) -> None:
        """Start the history afresh, as after a jump in time; the turn in between is unknown."""
        gyro = as_vector(time, gyro)
        self._advance(self.time)
        was_running = self.state.time > -inf
        self._begin(time, gyro)
        if was_running:
            self._doubt(Event.MOTION_MISSED)
        self._publish()

    def update_gravity(self, time: float, down_imu: Floats) -> None:
        """Take minus the specific force over g, IMU frame."""
        if self._gravity.add(time, as_vector(time, down_imu)):
            self._publish()

    def update_gravity_reference(self, time: float, reference_world: Floats) -> None:
        """Take (0, 0, -1) less the IMU's acceleration over g, world frame."""
        self._gravity.smoother.add_reference(time, as_vector(time, reference_world))

    def update_magnetometer(self, time: float, field_imu: Floats) -> None:
        """Take the magnetic field in any unit, IMU frame."""
        self.source(MagnetometerSource).add(time, as_vector(time, field_imu))

    def update_position(self, time: float, position: Floats, variances: Floats) -> None:
        """Take the IMU's position in the world in m, with its variance on each axis."""
        fix = Fix(time, as_vector(time, position), as_vector(time, variances))
        if min(fix.variances) < 0.0:
            raise InputError(f"a position at time {time} has a negative variance")
        self.markers.lone.hand_over()  # A position leaves a marker only one pose.
        self.source(PositionSource).add(fix)
        if self.estimates_position and not self.markers.cameras:  # No image is to be waited for.
            self._advance(min(time, self.time))
            self._publish()

    def update_image(self, image: MarkerFrame) -> list[MarkerView]:
        """Take the markers of one image, no newer than the gyro; return those that were used."""
        state, views = self.state, image.views
        if not isfinite(image.time + sum([sum(view.point) + sum(view.ray) for view in views])):
            raise InputError(f"a sample at time {image.time} is not finite")
        # A vector of no length has no direction. Given positions make the points such vectors.
        views = [v for v in views if any(v.ray) and (any(v.point) or self.estimates_position)]
        if not (views and -inf < state.strapdown.times[0] <= image.time):
            return []
        time = self.time
        if self.settings.compensate_delay:
            offset = self.markers.camera(image).calibration.time_offset
            time = min(image.time, time) + state.value(offset)[0]
        self._delay = max(self._delay, self.time - time)
        self._advance(min(time, self.time))
        fix = (positions := self.joined(PositionSource)) and positions.newest
        fix = fix if fix and abs(fix.time - time) < TIMEOUT else None
        used = self.markers.use(image._replace(views=views), time, fix)
        if self.lock.settled and not self.estimates_position:
            state.refresh_attitude()  # The covariance is steady, and waits for the next step.
        else:
            self._publish()
        return used

    def _doubt(self, event: Event) -> None:
        self._gravity.forget_smoothing()
        self.state.advance(self.time)
        recovery.doubt(self.state, self.lock, event)
        self._publish()


def as_vector(time: float, values: Floats) -> Vector:
    """Return any sequence of three finite numbers as plain floats, or raise InputError."""
    try:
        x, y, z = values
        if isfinite(time + x + y + z):
            return float(x), float(y), float(z)
    except (TypeError, ValueError):
        raise InputError(
            f"a sample at time {time} needs three numbers, not {values!r:.60}"
        ) from None
    raise InputError(f"a sample at time {time} is not finite")
