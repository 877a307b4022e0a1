"""The observer stage: stamped messages in, one estimate out for each IMU sample."""

from collections import deque
from collections.abc import Callable
from math import inf

from ..diagnosis.imu_monitor import GyroMonitor
from ..frames.positions import Positions
from ..fusion.core import Filter
from ..fusion.strapdown import HISTORY
from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health
from ..messages.records import (
    SECOND,
    Directions,
    Estimate,
    ImuSample,
    StampedVector,
    nanoseconds,
    new_estimate,
)
from ..parameters.stage_settings import ObserverSettings
from ..sensors.imu import ImuCleaner
from ..sensors.imu_clock import MAX_GAP
from ..sensors.magnetometer import MagnetometerCleaner
from ..sensors.position_track import PositionTrack
from .image_path import ImagePath, against_imu

HISTORY_NS = nanoseconds(HISTORY)
REVIEW_STEP = 0.25  # s between the checks that need not run at every sample
POLL_STEP = 0.015  # s between looks at the external positions
NOTABLE_GAP = SECOND // 4  # a shorter one is bridged in silence
MAX_REFERENCE = 1e6  # g
MAX_FORCE_AGE = SECOND // 10  # of an acceleration from another topic
FORCE_SCALES = (0.85, 1.15)  # g; no motion keeps smoothed gravity outside them for this long:
FORCE_SCALE_TIME = 5.0  # s

GravityOf = Callable[[int, Floats], Floats]
"""From a stamp and a specific force to the gravity direction."""

EVENTS = {
    "position_jump": "the tracked position jumped, by far more than the accelerometer allows",
    "gravity_outlier": "left gravity out while it disagrees with the estimate",
    "acceleration": "left gravity out during a steady sideways acceleration that no positions show",
    "restart": "started again from the directions, which contradicted the estimate",
    "gate_opened": "no marker has agreed with the estimate for 2 s, so all are admitted again",
}


class ObserverStage:
    """Checks the inputs, chooses where the position comes from, and drives the filter.

    `positions` gives the markers, the cameras' mountings, the external positions and the mocap's
    attitude for scoring. Whoever owns it feeds it.
    """

    def __init__(self, settings: ObserverSettings, positions: Positions) -> None:
        self.settings = settings
        self.health = Health()
        self.positions = positions
        self.imu = ImuCleaner(settings, settings.imu_frame, self.health)
        self.stamp_ns: int | None = None  # of the newest IMU sample
        self._imu_offset_ns = nanoseconds(settings.imu_time_offset)
        self._gyro = GyroMonitor(settings.gyro_range, self.health)
        self._magnetometer = MagnetometerCleaner(settings, positions.history, self.health)
        self._artificial = settings.artificial_bias if any(settings.artificial_bias) else None
        self._origin_ns = 0  # the stamp at the filter's time zero
        self._held_ns = 0  # the stamp of the last sample, used or not
        self.split = settings.force_topic() != settings.imu_topic
        self._force = StampedVector(0, "", so3.ZERO)
        # The inertial filter needs the accelerometer, and is no part of the paper's law alone.
        usable = settings.use_gravity and settings.smooth_gravity
        self._source = (
            "external"
            if settings.position_source == "auto" and not usable
            else settings.position_source
        )
        self.reset()

    def reset(self) -> None:
        """Start again from the initial attitude and bias."""
        settings = self.settings
        self.filter = Filter(
            settings, settings.initial_attitude_xyzw or None, settings.initial_bias
        )
        self.filter.estimate_position(self._source != "external")
        self.images = ImagePath(settings, self.filter, self.positions, self.health)
        self.track = PositionTrack(self.positions, self.health)
        self.mocap_error: float | None = None  # rad
        self._review_time = self._poll_time = -inf
        self._force_sizes: deque[float] = deque(maxlen=round(FORCE_SCALE_TIME / REVIEW_STEP) + 1)
        self._standing: Floats | None = None  # the position of a rig that static TF places
        self._to_score: Estimate | None = None

    def retune(self, settings: ObserverSettings) -> None:
        """Take new values of the parameters that may change while running."""
        self.settings = self.filter.settings = self.images.settings = settings

    def add_imu(self, sample: ImuSample, down: GravityOf | None = None) -> Estimate | None:
        """`down` is a gravity stage in this process, to make the sample's gravity direction."""
        imu = self.imu
        stamp_ns = imu.stamp(sample)
        if stamp_ns is None:
            return None
        self.positions.world.imu_frame = imu.frame
        force = None
        if self.split:
            force = (
                self._force.vector if abs(stamp_ns - self._force.stamp_ns) < MAX_FORCE_AGE else None
            )
        elif self.settings.use_gravity:
            force = imu.acceleration(sample)
            if force and down:
                self._take_gravity(stamp_ns, down(stamp_ns, force))
        gyro = imu.gyro(sample)
        held_ns, self._held_ns = self._held_ns, stamp_ns
        if gyro is None:
            return None
        if imu.gyro_spikes.was_real and self.stamp_ns is not None and held_ns > self.stamp_ns:
            self._advance(held_ns, imu.gyro_spikes.was_real, force)
        gyro = self._advance(stamp_ns, gyro, force)
        filter_ = self.filter
        time = filter_.time
        if self.images.pairing.ready:
            self._apply_images()
        if time - self._poll_time >= POLL_STEP:
            self._follow_positions(time)
        if not filter_.lock.has_attitude:
            return None
        motion: tuple[Floats, Floats] | None
        if filter_.estimates_position:
            motion = filter_.motion()
        elif self._standing:
            motion = (self._standing, so3.ZERO)
        else:
            motion = self.track.motion(stamp_ns + self._imu_offset_ns)
        position, velocity = motion or (None, None)
        quat, bias, covariance = filter_.quat_xyzw, filter_.bias, filter_.attitude_covariance
        estimate = new_estimate((stamp_ns, quat, bias, gyro, force, covariance, position, velocity))
        if self.positions.needs_attitude:
            self.positions.add_attitude(stamp_ns, quat)
        if time - self._review_time >= REVIEW_STEP:
            self._review(time, estimate)
        return estimate

    def add_gravity(self, gravity: StampedVector) -> None:
        x, y, z = gravity.vector
        if not abs(x) + abs(y) + abs(z) < 50.0:
            self.health.warn("gravity_invalid", "dropped a gravity direction that is not finite")
            return
        if self.split:
            self._force = gravity._replace(vector=so3.scaled(gravity.vector, -so3.GRAVITY))
        self._take_gravity(gravity.stamp_ns, gravity.vector)

    def add_gravity_reference(self, reference: StampedVector) -> None:
        self.health.counts["gravity references"] += 1
        if self.stamp_ns is not None and so3.norm(reference.vector) < MAX_REFERENCE:
            stamp_ns = reference.stamp_ns - self._imu_offset_ns
            if -3.5 < (stamp_ns - self.stamp_ns) / SECOND < HISTORY and not self.track.stuck:
                self.filter.update_gravity_reference(self._time(stamp_ns), reference.vector)

    def add_magnetic_field(self, sample: StampedVector) -> None:
        if self.stamp_ns is None or not (field := self._magnetometer.field(sample, self.imu.frame)):
            return
        stamp_ns = sample.stamp_ns if self.settings.imu_stamps == "header" else self.stamp_ns
        if abs(lead := (stamp_ns - self.stamp_ns) / SECOND) > HISTORY:
            self.health.warn("magnetometer_clock", f"magnetometer stamps are {against_imu(lead)}")
            return
        self.filter.update_magnetometer(self._time(stamp_ns), field)

    def add_sightings(self, sightings: Directions) -> None:
        self.health.counts["sightings"] += 1
        if sightings.faults:
            self.health.warn("line_of_sight_invalid", f"in line_of_sight, {sightings.faults}")
        if self.stamp_ns is None:
            return
        self.images.add(sightings, self.stamp_ns)
        if self.filter.estimates_position:
            self.images.pairing.release(self.stamp_ns - HISTORY_NS)
        self._apply_images()

    def add_references(self, references: Directions) -> None:
        self.health.counts["references"] += 1
        if not (self.filter.estimates_position or self.track.stuck):
            self.images.pairing.add_references(references)
            self._apply_images()

    @property
    def truth_frame(self) -> str:
        return self.settings.truth_frame.lstrip("/") or self.imu.frame

    def mocap_attitude(self, stamp_ns: int) -> Floats | None:
        """Return the IMU's attitude by the mocap at an IMU stamp, where it has one."""
        return self.positions.attitude(self.truth_frame, stamp_ns + self._imu_offset_ns)

    def position_variance(self) -> float:
        """Return the variance on each axis of the external positions, in m^2."""
        measured = self.filter.position_noise if self.track.period < 1.0 else 0.0
        return measured**2 + max(self.track.variances_stated())

    def _time(self, stamp_ns: int) -> float:
        return (stamp_ns - self._origin_ns) / SECOND

    def _take_gravity(self, stamp_ns: int, down: Floats) -> None:
        self.health.counts["gravity"] += 1
        if self.stamp_ns is None:
            self._origin_ns = stamp_ns
        elif abs(stamp_ns - self.stamp_ns) > HISTORY_NS:
            return  # The IMU's own sample reports the gap or the jump.
        self.filter.update_gravity((stamp_ns - self._origin_ns) / SECOND, down)

    def _advance(self, stamp_ns: int, gyro: Floats, force: Floats | None) -> Floats:
        """Give the filter one sample; return the rate as it was given."""
        previous, filter_, monitor = self.stamp_ns, self.filter, self._gyro
        jumped = False
        if previous is None:
            self._origin_ns = stamp_ns
        elif not 0 <= (step_ns := stamp_ns - previous) <= NOTABLE_GAP:
            jumped = not 0 <= step_ns <= HISTORY_NS
            self._resume(step_ns, jumped)
        self.stamp_ns = stamp_ns
        time = (stamp_ns - self._origin_ns) / SECOND
        if force:
            monitor.watch_unit(time, gyro, force)
            if not monitor.has_turned:
                monitor.watch_silence(gyro, force)
        if monitor.saturated(gyro):
            filter_.doubt()
        if self.settings.gyro_matrix:
            gyro = so3.times(self.settings.gyro_matrix, gyro)
        if self._artificial:
            gyro = so3.add(gyro, self._artificial)
        if jumped:
            filter_.begin(time, gyro)
        else:
            filter_.update_gyro(time, gyro, force)
        return gyro

    def _resume(self, step_ns: int, jumped: bool) -> None:
        if 0 < step_ns <= MAX_GAP:
            outcome = (
                "the turn in it is unknown" if jumped else "it is bridged, with less certainty"
            )
            self.health.warn("imu_gap", f"the IMU has a gap of {step_ns / SECOND:.2f} s; {outcome}")
        if jumped:  # The filter's own time stays small, and never goes back.
            self._origin_ns += step_ns - SECOND
            self.images.pairing.clear()

    def _follow_positions(self, time: float) -> None:
        """Take the external positions; under `auto`, use the paper's law while they are good."""
        self._poll_time, filter_, track = time, self.filter, self.track
        if self._source == "markers" or self.stamp_ns is None:
            return
        if knot := track.poll(time, filter_):
            stamp_ns = knot.stamp_ns - self._imu_offset_ns
            lead = (stamp_ns - self.stamp_ns) / SECOND
            track.on_time = -3.5 < lead < 1.0
            if track.on_time:
                at = min(self._time(stamp_ns), time)
                filter_.update_position(at, knot.position, track.variances())
            else:
                self.health.warn(
                    "mocap_clock",
                    f"position stamps are {against_imu(lead)}; if that lasts, set "
                    "mocap_time_offset",
                )
        if self._source == "auto":
            inertial = not (self._standing or track.is_good(time))
            if inertial != filter_.estimates_position:
                filter_.estimate_position(inertial)
                self.images.pairing.release(self.stamp_ns - SECOND // 2 if inertial else 2**63)

    def _apply_images(self) -> None:
        pairing = self.images.pairing
        for pair in pairing.take(self.stamp_ns or 0) if pairing.ready else ():
            self.images.apply(
                pair, self._time(pair.stamp_ns), self.imu.frame, self.position_variance()
            )

    def _review(self, time: float, estimate: Estimate) -> None:
        self._review_time = time
        filter_, positions = self.filter, self.positions
        for event, count in filter_.events.items():
            if count:
                self.health.warn(event, EVENTS[event], count)
        filter_.events.clear()
        self.images.review(time)
        self._check_force_scale(estimate.acceleration)
        standing = self._source != "markers" and positions.stands_still()
        self._standing = positions.imu(None) if standing else None
        geometry = self.images.geometry
        rate = so3.norm(so3.subtract(estimate.gyro, estimate.bias))
        geometry.rate_bound = max(geometry.rate_bound, rate)
        earlier, self._to_score = self._to_score, estimate  # The mocap has caught up with that one.
        truth = self.mocap_attitude(earlier.stamp_ns) if earlier else None
        self.mocap_error = so3.distance(truth, earlier.quat_xyzw) if earlier and truth else None

    def _check_force_scale(self, force: Floats | None) -> None:
        """Accelerations average out in the gyro's frame, and leave 1 g. Gross errors are units."""
        size = self.filter.gravity_size
        sample = so3.norm(force) / so3.GRAVITY if force else size
        if size < 1.0:  # A wrong gyro shortens the average too, but not each sample.
            size = max(size, sample)
        off = 0.2 < size < 6.0 and not FORCE_SCALES[0] < size < FORCE_SCALES[1]
        sizes = self._force_sizes
        if off:
            sizes.append(sample)
        else:
            sizes.clear()
        if len(sizes) == sizes.maxlen:
            size = sorted(sizes)[len(sizes) // 2]
            self.health.warn(
                "acceleration_scale",
                f"the accelerometer's scale is wrong: gravity reads {size:.2f} g. Check its range "
                "in the driver",
            )
