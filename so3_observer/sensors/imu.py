"""Makes an IMU stream usable: stamps in order, SI units, and no sample that is not a number."""

from math import dist, hypot, radians

from ..diagnosis.stuck import StuckDetector
from ..geometry.so3 import GRAVITY, ZERO, Floats
from ..health import Health
from ..messages.records import SECOND, ImuSample
from ..parameters.stage_settings import ImuSettings
from .imu_clock import ImuClock
from .spikes import LEAST_FORCE_JUMP, LEAST_RATE_JUMP, SpikeDetector

MAX_RATE = 5000.0  # rad/s; high enough to let a wrong unit reach its own warning
MAX_ACCELERATION = 400.0  # m/s^2
USUAL_PERIOD = 0.005  # s
DEFAULT_FRAME = "imu_link"
MAX_STRANGERS = 50  # samples in a row of another frame, after which the first IMU counts as gone
STUCK_REPEATS = 8  # a real IMU at rest can repeat a few times by chance
MAX_SPIKE_STEP = SECOND // 20  # across a longer step, any jump may be real
SHAKEN_FORCE, SHAKEN_RATE = 3.0, 0.2  # m/s^2 and rad/s in one step: a blow that both sensors felt
MAX_FORCE_AGE = SECOND // 10  # of an acceleration from another message
STUCK_TIME = SECOND // 5
SPIKE = "dropped an impossible {}: one axis jumped for a single sample, as with a flipped bit"


class ImuCleaner:
    """The first step of the gravity stage and of the observer, so that both see the same."""

    def __init__(self, settings: ImuSettings, frame: str, health: Health) -> None:
        self.frame = frame.lstrip("/")
        self._health = health
        self._clock = ImuClock(health)
        self._by_arrival = settings.imu_stamps == "arrival"
        self._header_frame: str | None = None
        self._frame_is_given = bool(self.frame)
        self._strangers = 0  # samples in a row from another frame
        self._stuck_gyro, self._stuck_force = (StuckDetector(STUCK_REPEATS) for _ in range(2))
        self.gyro_spikes = SpikeDetector(LEAST_RATE_JUMP)
        self._force_spikes = SpikeDetector(LEAST_FORCE_JUMP, powers_of_two=True)
        self._stamp_ns = self._first_ns = 0
        self._stuck_span = (0, 0)
        self._lone_ns = [-SECOND, -SECOND]  # when a sample last had only a rate, and only a force
        self._gyro: Floats = ZERO  # as it came
        self.gyro_scale = radians(1.0) if settings.gyro_unit == "deg/s" else 1.0
        self.force_scale = GRAVITY if settings.acceleration_unit == "g" else 1.0
        if settings.invert_acceleration:
            self.force_scale = -self.force_scale

    @property
    def period(self) -> float:
        """The time between samples in seconds, or a usual one until that is known."""
        return self._clock.period / SECOND or USUAL_PERIOD

    @property
    def dropped_at_jump(self) -> int:
        """How many samples it took to be sure of the last jump in time."""
        return self._clock.strays

    def stamp(self, sample: ImuSample) -> int | None:
        """Return the stamp to use, or None to drop the sample."""
        self._health.counts["imu"] += 1
        if sample.frame != self._header_frame and not self._take_frame(sample.frame):
            return None
        self._strangers = 0
        stamp_ns = self._clock.stamp(
            sample.arrival_ns if self._by_arrival else sample.stamp_ns, sample.arrival_ns
        )
        if stamp_ns is not None:
            if stamp_ns - self._stamp_ns > MAX_SPIKE_STEP:
                self.gyro_spikes.restart()
                self._force_spikes.restart()
            self._stamp_ns = stamp_ns
            if (has_force := any(sample.acceleration)) != any(sample.gyro):
                self._lone_ns[has_force] = stamp_ns
        return stamp_ns

    @property
    def alternates(self) -> bool:
        """Whether rates and forces have lately alternated, each with zeros for the other."""
        return 0 <= self._stamp_ns - min(self._lone_ns) < MAX_FORCE_AGE

    def gyro(self, sample: ImuSample) -> Floats | None:
        """Return the rate in rad/s, or None if the sample has none. Call `acceleration` first."""
        x, y, z = gyro = sample.gyro
        scale = self.gyro_scale
        if not (abs(x) + abs(y) + abs(z)) * scale < MAX_RATE:
            self._health.warn("imu_not_finite", "dropped a rate that is NaN, infinite or absurd")
            return None
        if not (x or y or z or any(sample.acceleration)):
            self._health.warn("imu_all_zero", "dropped an IMU sample that is all zeros")
            return None
        if not (x or y or z) and self.alternates:
            self._health.warn(
                "imu_alternates",
                "the IMU's messages alternate: each has only the gyro or only the accelerometer, "
                "and zeros for the other. The zeros are left out, and the two are paired",
            )
            return None
        if sample.gyro_disowned and not self._usable("angular_velocity", gyro):
            return None
        if scale != 1.0:
            gyro = (x * scale, y * scale, z * scale)
        # A gyro with a dead band sends exact zeros at rest, however noisy it was in motion.
        if self._stuck_gyro.is_stuck(gyro) and any(gyro):
            self._warn_stuck("gyro")
            return None
        held = self.gyro_spikes.holds(gyro, self._force_spikes.step > SHAKEN_FORCE)
        if self.gyro_spikes.was_spike and not held:
            self._health.warn("imu_spike", SPIKE.format("rate"))
        return None if held else gyro

    def acceleration(self, sample: ImuSample) -> Floats | None:
        """Return the specific force in m/s^2, or None if the sample has none."""
        x, y, z = force = sample.acceleration
        scale = self.force_scale
        if sample.acceleration_disowned and not self._usable("linear_acceleration", force):
            return None
        if not (x or y or z) and self._may_alternate():
            return None
        if not 0.0 < hypot(x, y, z) * abs(scale) < MAX_ACCELERATION:
            self._health.warn(
                "acceleration_invalid",
                "dropped an acceleration that is zero, NaN or above 40 g; if they all are, check "
                "acceleration_unit and acceleration_topic",
            )
            return None
        if scale != 1.0:
            force = (x * scale, y * scale, z * scale)
        if self._stuck_force.is_stuck(force):
            self._warn_stuck("accelerometer")
            return None
        gyro = sample.gyro
        shaken, self._gyro = dist(gyro, self._gyro) * self.gyro_scale > SHAKEN_RATE, gyro
        held = self._force_spikes.holds(force, shaken)
        if self._force_spikes.was_spike and not held:
            self._health.warn("imu_spike", SPIKE.format("acceleration"))
        return None if held else force

    def _may_alternate(self) -> bool:
        """Return whether the messages alternate, or are too few yet to tell."""
        self._first_ns = self._first_ns or self._stamp_ns
        return self.alternates or 0 <= self._stamp_ns - self._first_ns < MAX_FORCE_AGE

    def _warn_stuck(self, sensor: str) -> None:
        """A recorder may double a few samples in one burst; a stuck sensor goes on for longer."""
        first_ns, last_ns = self._stuck_span
        if not 0 <= self._stamp_ns - last_ns < STUCK_TIME:
            first_ns = self._stamp_ns
        self._stuck_span = (first_ns, self._stamp_ns)
        if self._stamp_ns - first_ns > STUCK_TIME:
            self._health.warn(
                "imu_stuck",
                f"the {sensor} is stuck: it repeats the same numbers with new stamps, and is left "
                "out",
            )

    def _usable(self, field: str, values: Floats) -> bool:
        outcome = "there are values, and they are used" if any(values) else "it is left out"
        self._health.warn(
            f"{field}_covariance", f"covariance -1 says that the IMU has no {field}; {outcome}"
        )
        return any(values)

    def _take_frame(self, frame: str) -> bool:
        """Follow one IMU. Another takes its place if it has the given frame, or outlasts it."""
        name, first = frame.lstrip("/"), self._header_frame
        if first and first.lstrip("/") != name and name:
            self._health.warn(
                "imu_frame_changed",
                f"imu_topic has samples of {first!r} and of {frame!r}, and only one is used; do "
                "two IMUs share it? Choose with imu_frame",
            )
            self._strangers += 1
            if self._strangers < MAX_STRANGERS and not (
                self._frame_is_given and name == self.frame
            ):
                return False
        self._header_frame = frame
        if not self._frame_is_given:
            self.frame = name or self.frame or DEFAULT_FRAME
            if not name:
                self._health.warn(
                    "imu_frame_empty",
                    f"the IMU's frame id is empty; using {self.frame!r} (set imu_frame)",
                )
        return True
