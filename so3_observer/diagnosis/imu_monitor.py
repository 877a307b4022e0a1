"""Watches the IMU for faults that leave every number plausible: clipping, units, or silence."""

from collections import deque

from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health

LOWEST_RANGE = 2.0  # rad/s; the narrowest common full scale is 125 deg/s
FASTEST_TURN = 45.0  # rad/s, beyond a 2000 deg/s gyro
SILENT_TURN = 0.25  # rad; more than a level robot's own acceleration tilts the accelerometer
FORCE_SCALES = (0.85, 1.15)  # g; no motion keeps smoothed gravity outside them for 5 s
FORCE_LOOKS = 21  # in that time
LOWEST_FORCE_RANGE = 19.0  # m/s^2; the narrowest common full scale is 2 g
CLIPPED_HITS, CLIPPED_TIME = 4, 0.5  # samples at one highest value; s for which that is remembered


class GyroMonitor:
    def __init__(self, gyro_range: float, health: Health) -> None:
        self._health = health
        self._range = gyro_range
        self._peak = 0.995 * gyro_range or LOWEST_RANGE
        self._previous: Floats = so3.ZERO
        self._repeats = 0
        self.has_turned = False
        self._first_force: Floats = ()
        self._time = float("-inf")
        self._window: list[tuple[Floats, Floats]] = []

    def saturated(self, gyro: Floats) -> bool:
        """Return whether an axis is at full scale: as given, or stuck at its highest so far."""
        (x, y, z), peak = gyro, self._peak
        if abs(x) < peak and abs(y) < peak and abs(z) < peak:
            self._repeats = 0
            return False
        size = max(abs(x), abs(y), abs(z))
        if not self._range:
            # A steady turn with no noise repeats all three axes; clipping leaves the others free.
            stuck = size == self._peak and gyro != self._previous
            self._repeats = self._repeats + 1 if stuck else 0
            self._previous = gyro
            if size < FASTEST_TURN:
                self._peak = size
            if self._repeats < 4:
                return False
        self._health.warn(
            "gyro_saturated",
            f"the gyro is saturated at {size:.2f} rad/s and misses some of the turn; widen its "
            "range, and state it in gyro_range",
        )
        return True

    def watch_unit(self, time: float, gyro: Floats, force: Floats) -> None:
        """Compare, over each second, how fast the gyro says gravity turns with how far it does."""
        if abs(time - self._time) < 0.05:
            return
        self._time = time
        self._window.append((gyro, force))
        if len(self._window) < 20:
            return
        window, self._window = self._window, []
        rate = sum(so3.norm(gyro) for gyro, _ in window) / len(window)
        if rate < 3.0:
            return
        across = sum(so3.norm(so3.cross(gyro, so3.unit(up))) for gyro, up in window) / len(window)
        spread = max(so3.angle_between(window[0][1], up) for _, up in window)
        steady = all(so3.norm(up) < 1.5 * so3.GRAVITY for _, up in window)
        if rate > FASTEST_TURN or (steady and across > max(3.0, 20.0 * spread)):
            self._health.warn(
                "gyro_unit",
                f"the gyro averages {rate:.1f} rad/s while gravity turns by only {spread:.2f} rad "
                "in a second: its unit looks like degrees (set gyro_unit:=deg/s)",
            )

    def watch_silence(self, gyro: Floats, force: Floats) -> None:
        """Name a topic whose rates have all been zero while gravity turned."""
        self.has_turned |= any(gyro)
        self._first_force = self._first_force or force
        if not self.has_turned and so3.angle_between(self._first_force, force) > SILENT_TURN:
            self._health.warn(
                "no_gyro",
                "imu_topic has no gyro: its rates are all zero while gravity turns. If the gyro "
                "has a topic of its own, make that imu_topic, and this one acceleration_topic",
            )


class ForceMonitor:
    """Accelerations average out in the gyro's frame, and leave 1 g. Gross errors are units."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._sizes: deque[float] = deque(maxlen=FORCE_LOOKS)
        self._peak, self._hits, self._clipped_time = LOWEST_FORCE_RANGE, 0, float("-inf")
        self._last: Floats = ()

    def watch_scale(self, size: float, force: Floats | None) -> None:
        """Take the smoothed force's length in g and the newest sample, four times a second."""
        sample = so3.norm(force) / so3.GRAVITY if force else size
        # A wrong gyro shortens the average, but not each sample. Vibration lengthens each sample,
        # but not the average.
        size = min(max(size, sample), 1.0) if size < 1.0 else size
        sizes = self._sizes
        if 0.2 < size < 6.0 and not FORCE_SCALES[0] < size < FORCE_SCALES[1]:
            sizes.append(size)
        else:
            sizes.clear()
        if len(sizes) == sizes.maxlen:
            # The fault disturbs the gyro's bias, which can only shorten the average.
            size = max(sizes) if size > 1.0 else sorted(sizes)[len(sizes) // 2]
            self._health.warn(
                "acceleration_scale",
                f"the accelerometer's scale is wrong: gravity reads {size:.2f} g. Check its range "
                "in the driver",
            )

    def is_clipped(self, time: float, force: Floats) -> bool:
        """Return whether an axis has lately stood at its limit: the same highest value, again."""
        x, y, z = force
        if (size := max(abs(x), abs(y), abs(z))) >= self._peak:
            self._hits = self._hits + (force != self._last) if size == self._peak else 0
            self._peak, self._last = size, force
            if self._hits >= CLIPPED_HITS:
                self._clipped_time = time
                self._health.warn(
                    "acceleration_clipped",
                    f"the accelerometer clips at {size / so3.GRAVITY:.1f} g, and is trusted less "
                    "while it does: damp the vibration, or widen its range",
                )
        return 0.0 <= time - self._clipped_time < CLIPPED_TIME
