"""Makes an IMU stream usable: stamps in order, SI units, and no sample that is not a number."""

from math import radians

from ..geometry.so3 import GRAVITY, Floats
from ..parameters.stage_settings import ImuSettings
from .health import Health
from .messages import SECOND, ImuSample

MAX_REORDER = SECOND // 2  # further back is a jump in time, as when a bag loops
MAX_GAP = 5 * SECOND  # further forward is a jump too
MAX_BATCH = 32  # samples on one stamp
MAX_RATE = 5000.0  # rad/s; high enough to let a wrong unit reach its own warning
MAX_ACCELERATION = 400.0  # m/s^2
DEFAULT_FRAME = "imu_link"
USE_ARRIVAL = "fix the driver, or set imu_stamps:=arrival"


class ImuClock:
    """Gives each sample a stamp that never goes back, unless time itself has jumped."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._header: int | None = None  # the last stamp as it came
        self._given = 0  # the last stamp as it was passed on
        self._repeats = 0
        self._period = 0
        self._stray: int | None = None

    def stamp(self, header: int) -> int | None:
        """Return the stamp to use, or None to drop the sample."""
        if self._header is None:
            return self._restart(header)
        step = header - self._header
        if 0 < step <= MAX_GAP:
            period = step // (self._repeats + 1)
            if period < 3 * self._period or not self._period or not self._repeats:
                self._period = period
            self._header, self._repeats, self._stray = header, 0, None
            if header > self._given:
                self._given = header
            return self._given
        if step == 0:
            return self._repeat(header)
        if -MAX_REORDER <= step < 0:
            self._health.warn(
                "imu_out_of_order", f"dropped an IMU sample {-step / 1e6:.1f} ms out of order"
            )
            return None
        # One wild stamp is a glitch. A second that follows it shows that time has jumped.
        stray, self._stray = self._stray, header
        if stray is not None and 0 < header - stray <= MAX_GAP:
            return self._restart(header)
        cure = f"; it is zero: {USE_ARRIVAL}" if header == 0 else ""
        self._health.warn("imu_time_jump", f"the IMU's stamp jumped by {step / 1e9:+.1f} s{cure}")
        return None

    def _restart(self, header: int) -> int:
        self._header = self._given = header
        self._repeats, self._stray = 0, None
        return header

    def _repeat(self, header: int) -> int | None:
        self._repeats += 1
        if self._repeats >= MAX_BATCH or header == 0:
            state = "are zero" if header == 0 else "do not advance"
            self._health.warn("imu_stamps_stuck", f"the IMU's stamps {state}: {USE_ARRIVAL}")
            return None
        self._health.warn(
            "imu_shared_stamp",
            "IMU samples share a stamp, and are spread out after it; if it belongs to the last "
            "of them, set imu_time_offset",
        )
        self._given = max(self._given, header + self._repeats * min(self._period, SECOND // 20))
        return self._given


class ImuCleaner:
    """The first step of the gravity stage and of the observer, so that both see the same."""

    def __init__(self, settings: ImuSettings, frame: str, health: Health) -> None:
        self.frame = frame.lstrip("/")
        self._health = health
        self._clock = ImuClock(health)
        self._by_arrival = settings.imu_stamps == "arrival"
        self._header_frame: str | None = None
        self._frame_is_given = bool(self.frame)
        self.gyro_scale = radians(1.0) if settings.gyro_unit == "deg/s" else 1.0
        self.force_scale = GRAVITY if settings.acceleration_unit == "g" else 1.0
        if settings.invert_acceleration:
            self.force_scale = -self.force_scale

    def stamp(self, sample: ImuSample) -> int | None:
        self._health.counts["imu"] += 1
        if sample.frame != self._header_frame and not self._frame_is_given:
            self._take_frame(sample.frame)
        return self._clock.stamp(sample.arrival_ns if self._by_arrival else sample.stamp_ns)

    def gyro(self, sample: ImuSample) -> Floats | None:
        """Return the rate in rad/s, or None if the sample has none."""
        x, y, z = sample.gyro
        scale = self.gyro_scale
        if not (abs(x) + abs(y) + abs(z)) * scale < MAX_RATE:
            self._health.warn("imu_not_finite", "dropped a rate that is NaN, infinite or absurd")
            return None
        if not (x or y or z or any(sample.acceleration)):
            self._health.warn("imu_all_zero", "dropped an IMU sample that is all zeros")
            return None
        if sample.gyro_disowned and not self._usable("angular_velocity", sample.gyro):
            return None
        return sample.gyro if scale == 1.0 else (x * scale, y * scale, z * scale)

    def acceleration(self, sample: ImuSample) -> Floats | None:
        """Return the specific force in m/s^2, or None if the sample has none."""
        x, y, z = sample.acceleration
        scale = self.force_scale
        if sample.acceleration_disowned and not self._usable("linear_acceleration", (x, y, z)):
            return None
        if not 0.0 < (abs(x) + abs(y) + abs(z)) * abs(scale) < MAX_ACCELERATION:
            self._health.warn(
                "acceleration_invalid",
                "dropped an acceleration that is zero, NaN or above 40 g; if they all are, check "
                "acceleration_unit, or set use_gravity:=false",
            )
            return None
        return sample.acceleration if scale == 1.0 else (x * scale, y * scale, z * scale)

    def _usable(self, field: str, values: Floats) -> bool:
        outcome = "there are values, and they are used" if any(values) else "it is left out"
        self._health.warn(
            f"{field}_covariance", f"covariance -1 says that the IMU has no {field}; {outcome}"
        )
        return any(values)

    def _take_frame(self, frame: str) -> None:
        self._header_frame = frame
        name = frame.lstrip("/")
        if not name:
            name = self.frame or DEFAULT_FRAME
            self._health.warn(
                "imu_frame_empty", f"the IMU's frame id is empty; using {name!r} (set imu_frame)"
            )
        elif self.frame and name != self.frame:
            self._health.warn(
                "imu_frame_changed",
                f"the IMU's frame changed from {self.frame!r} to {name!r}; do two IMUs share "
                "imu_topic?",
            )
        self.frame = name
