"""What the attitude filter and the inertial filter share: the state, the lock and the sources.

They differ only in the blocks of the state, and `estimate_position` changes those on the run.
"""

from collections import Counter
from math import inf, isfinite
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion, Vector
from ..paper.law import Observer
from ..parameters.filter_settings import FilterSettings
from .gravity_fusion import GravityFusion
from .lock import recovery
from .lock.lock import Event, Lock
from .marker_fusion import MarkerFusion
from .measurement import Source, SourceRecord
from .sources.camera import SightingNoise
from .sources.magnetometer import MagnetometerSource
from .sources.odometry import OdometrySource
from .sources.position import Fix, PositionSource
from .sources.views import MarkerFrame, MarkerView
from .state import State
from .strapdown import Strapdown, between, noise_of
from .tuning import (
    DISTURBING_GAP_SIGMA,
    HISTORY,
    LARGE_ANGLE,
    MAX_REFERENCE_STEP,
    STEP,
    TIMEOUT,
    UNKNOWN_ANGLE,
)
from .update import update

AnySource = TypeVar("AnySource", bound=Source)
_DUE = methodcaller("due")


class Filter:
    """Times are seconds on one clock. All but the gyro may be late or out of order by up to 4 s.

    Attributes to read:
        state: the blocks and their covariance, at the time of the newest measurement.
        lock: how far the estimate is trusted, and why.
        sources: a `SourceRecord` for each source that has given anything, by name.
        events: counts of what the gates and the recoveries did.
        attitude_covariance: 3 x 3 by rows in rad^2, about the world's axes; at most 0.1 s old.
        pose_covariance: 9 x 9 of the attitude, position and velocity; None with no position.
    """

    def __init__(
        self,
        settings: FilterSettings | None = None,
        quat_xyzw: Floats | None = None,
        bias: Floats = so3.ZERO,
    ) -> None:
        bias = Observer(0.0, 0.0, bias=bias).bias
        self.events: Counter[str] = Counter()
        self.lock = Lock(self.events)
        self.state = State(
            Strapdown(settings or FilterSettings(), bias, -inf, so3.ZERO, so3.IDENTITY)
        )
        self._gravity = GravityFusion(self.state, self.lock, self.events)
        self.sources: dict[str, SourceRecord] = {
            "rest": self._gravity.rest.record,
            "gravity": self._gravity.record,
        }
        self.markers = MarkerFusion(self.state, self.lock, self._gravity, self.sources)
        self._sources: dict[type, Source] = {}
        self._step_times = (-inf, -inf)  # of the last step and the one before
        self._delay = 0.0  # s by which images have lately been late
        self._publish()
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
    def time(self) -> float:
        """The time of the newest gyro sample, which is the estimate's."""
        return self.state.strapdown.times[-1]

    @property
    def quat_xyzw(self) -> Quaternion:
        """The attitude, IMU frame to world."""
        return so3.multiply(self.state.present.quat_world_gyro, self.state.strapdown.quats[-1])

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
        covariance[6:9, 6:9] = self.pose_covariance[3:6, 3:6]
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

    def source(self, kind: type[AnySource]) -> AnySource:
        """Return the source of that class, which joins the filter on first use."""
        if kind not in self._sources:
            self._sources[kind] = source = kind(self.state)
            self.sources[source.name] = source.record
        return self._sources[kind]  # type: ignore[return-value]

    def joined(self, kind: type[AnySource]) -> AnySource | None:
        """Return the source of that class, if it has been used."""
        return self._sources.get(kind)  # type: ignore[return-value]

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
        self.markers.forget_what_was_learnt()
        self.state.advance(self.time)
        recovery.give_up(self.state, self.lock, Event.MISPLACED)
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
        recovery.start_from_pose(self.state, self.lock, turn, position, variances)
        self.markers.is_ambiguous = True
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

    def motion(self) -> tuple[Vector, Vector] | None:
        """Return the IMU's position and velocity in the world, up to `max_position_sigma`."""
        return self.state.motion_now() if self._located else None

    def estimate_position(self, inertial: bool) -> None:
        """Change the state, keeping the attitude and the bias. Recent fixes give the position."""
        self.state.estimate_position(inertial)
        self._advance(self.state.time)
        self._publish()

    def update_gyro(self, time: float, gyro: Floats, force: Floats | None = None) -> None:
        """Advance to `time` with a rate in rad/s and a specific force in m/s^2, IMU frame."""
        strapdown = self.state.strapdown
        gyro, force = as_vector(time, gyro), None if force is None else as_vector(time, force)
        if not 0.0 <= time - strapdown.times[-1] <= HISTORY:
            self.begin(time, gyro)
            return
        if strapdown.append(time, gyro, force) > DISTURBING_GAP_SIGMA**2:
            self.lock.handle(Event.GAP_BRIDGED)
            self._publish()
        if time - self._step_times[0] >= STEP:
            self._step()

    def begin(self, time: float, gyro: Floats) -> None:
        """Start the history afresh, as after a jump in time; the turn in between is unknown."""
        state, gyro = self.state, as_vector(time, gyro)
        self._advance(self.time)
        was_running = state.time > -inf
        state.begin(Strapdown(self.settings, self.bias, time, gyro, self.quat_xyzw))
        self._step_times, self._delay, self.lock.marker_time = (time, time), 0.0, -inf
        self.markers.forget_times()
        for source in self._sources.values():
            source.forget_times()
        if was_running:
            self._doubt(Event.MOTION_MISSED)
        self._publish()

    def update_gravity(self, time: float, down_imu: Floats) -> None:
        """Take minus the specific force over g, IMU frame."""
        down_imu = as_vector(time, down_imu)
        if not self.lock.has_attitude and 0.5 < so3.norm(down_imu) < 1.5:
            self.state.advance(self.time)
            turn = so3.between(so3.rotate(self.quat_xyzw, down_imu), so3.DOWN)
            recovery.level(self.state, self.lock, turn, Event.LEVELLED)
            self._publish()
        if self.state.strapdown.settings.smooth_gravity:
            self._gravity.smoother.add_sample(time, down_imu)
        elif self.initialized and any(down_imu) and abs(self.time - time) < MAX_REFERENCE_STEP:
            self._gravity.use_sample(time, down_imu)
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
        self.source(PositionSource).add(fix)
        if self.estimates_position and not self.markers.cameras:  # No image is to be waited for.
            self._advance(min(time, self.time))
            self._publish()

    def update_image(self, image: MarkerFrame) -> list[MarkerView]:
        """Take the markers of one image, no newer than the gyro; return those that were used."""
        state, views = self.state, image.views
        if not isfinite(image.time + sum([sum(view.point) + sum(view.ray) for view in views])):
            raise InputError(f"a sample at time {image.time} is not finite")
        if not (views and -inf < state.strapdown.times[0] <= image.time):
            return []
        time = self.time
        if self.settings.compensate_delay:
            offset = self.markers.camera(image).calibration.time_offset
            time = min(image.time, time) + state.value(offset)[0]
        self._delay = max(self._delay, self.time - time)
        self._advance(min(time, self.time))
        fix = (positions := self.joined(PositionSource)) and positions.newest
        used = self.markers.use(
            image, time, fix if fix and abs(fix.time - time) < TIMEOUT else None
        )
        if self.lock.settled and not self.estimates_position:
            state.refresh_attitude()  # The covariance is steady, and waits for the next step.
        else:
            self._publish()
        return used

    def _doubt(self, event: Event) -> None:
        self._gravity.forget()
        self.state.advance(self.time)
        recovery.doubt(self.state, self.lock, event)
        self._publish()

    def _advance(self, time: float) -> None:
        """Move the state to `time`, and on the way apply what the sources have, in order."""
        state, acceleration = self.state, self._gravity.zero_acceleration
        while True:
            source: Any = min([acceleration, *self._sources.values()], key=_DUE)
            if not (due := source.due()) <= time:
                break
            state.advance(due)
            for index, measurement in enumerate(source.measure(state, self.lock)):
                update(state, measurement, None if index else source.record)
        state.advance(time)

    def _step(self) -> None:
        """Ten times a second: correct with the sources that are averaged, and publish."""
        state, now, (last, before_last) = self.state, self.time, self._step_times
        self._step_times, dt = (now, last), now - last
        # The state stays behind, so that images find it at or before their time however late.
        self._advance(min(before_last, now - self._delay - STEP))
        self._delay *= 1.0 - min(dt / HISTORY, 1.0) * STEP
        state.strapdown.forget()
        state.follow_vertical(dt)
        wheels, fixes = self.joined(OdometrySource), self.joined(PositionSource)
        since = now - self._delay - TIMEOUT
        self.markers.step(dt)
        if self.settings.smooth_gravity:
            # The reference has a horizontal part, which needs the heading.
            compensate = self.settings.compensate_acceleration and not self.estimates_position
            compensate &= self.attitude_covariance[8] < LARGE_ANGLE**2
            by_wheels = bool(wheels and wheels.record.last_used > since)
            held = max(self.lock.marker_time, fixes.record.last_used if fixes else -inf) > since
            self._gravity.step(dt, compensate, by_wheels or (held and state.placed), by_wheels)
        recovery.review(state, self.lock)
        self._publish()

    def _publish(self) -> None:
        """Carry the state to the present, and add the errors that it has no block for."""
        state = self.state
        state.refresh()
        covariance, (heading, place) = state.present_covariance, self.markers.ambiguity
        x, y, z = covariance[:3, :3].tolist()
        if not self.estimates_position:
            correlated = self.markers.noise.correlated_variance
            x[0], y[1], z[2] = x[0] + correlated, y[1] + correlated, z[2] + correlated
        z[2] += heading
        if not self.heading_known:
            x[2] = y[2] = 0.0
            z = [0.0, 0.0, UNKNOWN_ANGLE]
        elif field := self.joined(MagnetometerSource):
            z[2] += field.heading_variance(self.lock, self.time)
        self.attitude_covariance: list[float] = x + y + z
        self.pose_covariance: Array = covariance if state.placed else None
        self._located = False
        if state.placed:
            covariance[3, 3] += 0.5 * place
            covariance[4, 4] += 0.5 * place
            self.position_variances: list[float] = covariance.diagonal()[3:6].tolist()
            self._located = sum(self.position_variances) < self.settings.max_position_sigma**2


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
