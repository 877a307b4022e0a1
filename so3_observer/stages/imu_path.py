"""The observer's way from IMU samples to the filter. It keeps the filter's clock."""

from collections.abc import Callable

from ..diagnosis.imu_monitor import ForceMonitor, GyroMonitor
from ..fusion.tuning import HISTORY
from ..geometry import so3
from ..geometry.so3 import Floats
from ..messages.records import SECOND, ImuSample, StampedVector, nanoseconds
from ..sensors.context import Context
from ..sensors.imu import MAX_FORCE_AGE, ImuCleaner
from ..sensors.imu_clock import MAX_GAP

HISTORY_NS = nanoseconds(HISTORY)
NOTABLE_GAP = SECOND // 4  # a shorter one is bridged in silence
MAX_GRAVITY = 50.0  # g

GravityOf = Callable[[int, Floats], Floats]
"""From a stamp and a specific force to the gravity direction."""


class ImuPath:
    """`jumps` counts the times at which the IMU's clock has jumped."""

    def __init__(self, context: Context) -> None:
        self._context, settings = context, context.settings
        self.cleaner = ImuCleaner(settings, settings.imu_frame, context.health)
        self.jumps = 0
        self._monitor = GyroMonitor(settings.gyro_range, context.health)
        self.force_monitor = ForceMonitor(context.health)
        self._artificial = settings.artificial_bias if any(settings.artificial_bias) else None
        self._split = settings.force_topic() != settings.imu_topic
        self._force = StampedVector(0, "", so3.ZERO)
        self._held_ns = 0  # the stamp of the last sample, used or not

    def add(self, sample: ImuSample, down: GravityOf | None) -> tuple[Floats, Floats | None] | None:
        """Return the rate and the force that the filter was given, unless the sample is dropped."""
        imu, context = self.cleaner, self._context
        stamp_ns = imu.stamp(sample)
        if stamp_ns is None:
            return None
        context.imu_frame, force = imu.frame, None
        if self._split:
            if abs(stamp_ns - self._force.stamp_ns) < MAX_FORCE_AGE:
                force = self._force.vector
        elif context.settings.use_gravity:
            force = imu.acceleration(sample)
            if force and down:
                self._take_gravity(stamp_ns, down(stamp_ns, force))
            if force and not any(sample.gyro):
                self._force = StampedVector(stamp_ns, "", force)
            elif not force and imu.alternates:
                force = self._force.vector
        gyro = imu.gyro(sample)
        held_ns, self._held_ns = self._held_ns, stamp_ns
        if gyro is None:
            return None
        if imu.gyro_spikes.was_real and context.stamp_ns is not None and held_ns > context.stamp_ns:
            self._advance(held_ns, imu.gyro_spikes.was_real, force)
        return self._advance(stamp_ns, gyro, force), force

    def add_gravity(self, gravity: StampedVector) -> None:
        if not so3.norm(gravity.vector) < MAX_GRAVITY:
            self._context.health.warn(
                "gravity_invalid", "dropped a gravity direction that is not finite"
            )
            return
        if self._split:
            self._force = gravity._replace(vector=so3.scaled(gravity.vector, -so3.GRAVITY))
        self._take_gravity(gravity.stamp_ns, gravity.vector)

    def _take_gravity(self, stamp_ns: int, down: Floats) -> None:
        context = self._context
        context.health.counts["gravity"] += 1
        if context.stamp_ns is None:
            context.origin_ns = stamp_ns
        elif abs(stamp_ns - context.stamp_ns) > HISTORY_NS:
            return  # The IMU's own sample reports the gap or the jump.
        context.filter.update_gravity((stamp_ns - context.origin_ns) / SECOND, down)

    def _advance(self, stamp_ns: int, gyro: Floats, force: Floats | None) -> Floats:
        """Give the filter one sample; return the rate as it was given."""
        context, monitor, jumped = self._context, self._monitor, False
        if context.stamp_ns is None:
            context.origin_ns = stamp_ns
        elif not 0 <= (step_ns := stamp_ns - context.stamp_ns) <= NOTABLE_GAP:
            jumped = abs(step_ns) > HISTORY_NS or (step_ns < 0 and context.may_seek)
            self._resume(step_ns, jumped)
        context.stamp_ns = stamp_ns
        time = (stamp_ns - context.origin_ns) / SECOND
        if force:
            context.filter.state.strapdown.force_is_clipped = self.force_monitor.is_clipped(
                time, force
            )
            monitor.watch_unit(time, gyro, force)
            if not monitor.has_turned:
                monitor.watch_silence(gyro, force)
        if monitor.saturated(gyro):
            context.filter.doubt()
        if context.settings.gyro_matrix:
            gyro = so3.times(context.settings.gyro_matrix, gyro)
        if self._artificial:
            gyro = so3.add(gyro, self._artificial)
        if jumped:
            context.filter.begin(time, gyro)
        else:
            context.filter.update_gyro(time, gyro, force)
        return gyro

    def _resume(self, step_ns: int, jumped: bool) -> None:
        if 0 < step_ns <= MAX_GAP:
            outcome = (
                "the turn in it is unknown" if jumped else "it is bridged, with less certainty"
            )
            self._context.health.warn(
                "imu_gap", f"the IMU has a gap of {step_ns / SECOND:.2f} s; {outcome}"
            )
        if jumped:  # The filter's own time stays small, and never goes back.
            self._context.origin_ns += step_ns - SECOND
            self.jumps += 1
        elif step_ns < 0:  # A clock was set back, as NTP does, and the motion has gone on.
            missed = 1 + self.cleaner.dropped_at_jump
            self._context.origin_ns += step_ns - nanoseconds(missed * self.cleaner.period)
            self.jumps += 1
