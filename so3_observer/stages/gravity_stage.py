"""The gravity stage: the accelerometer as a direction that points down."""

from math import hypot

from ..geometry.so3 import GRAVITY, Floats, Vector
from ..health import Health
from ..messages.records import SECOND, ImuSample, StampedVector, new_vector
from ..parameters.stage_settings import GravitySettings
from ..sensors.imu import ImuCleaner


class GravityStage:
    """Gives minus the specific force over g in the IMU's frame, of length 1 at rest."""

    def __init__(self, settings: GravitySettings) -> None:
        self.settings = settings
        self.health = Health()
        self._cleaner = ImuCleaner(settings, settings.imu_frame, self.health)
        self._window_ns = 0
        self._total = 0.0
        self._count = 0
        self._mean: float | None = None

    def process(self, sample: ImuSample) -> StampedVector | None:
        stamp_ns = self._cleaner.stamp(sample)
        if stamp_ns is None or not self.settings.use_gravity:
            return None
        force = self._cleaner.acceleration(sample)
        if force is None:
            return None
        return new_vector((stamp_ns, self._cleaner.frame, self.down(stamp_ns, force)))

    def down(self, stamp_ns: int, force: Floats) -> Vector:
        """Do the same for a sample that is clean already."""
        x, y, z = force
        self._total += hypot(x, y, z)
        self._count += 1
        if not 0 <= stamp_ns - self._window_ns < SECOND:
            self._check_size(stamp_ns)
        return (x / -GRAVITY, y / -GRAVITY, z / -GRAVITY)

    def waiting_for(self) -> str:
        return "" if self.health.counts["imu"] else f"IMU samples on {self.settings.force_topic()}"

    def status(self) -> dict[str, str]:
        return {} if self._mean is None else {"mean acceleration": f"{self._mean:.2f} m/s^2"}

    def _check_size(self, stamp_ns: int) -> None:
        """Check each second's mean size, which is near g for anything that stays in a room."""
        mean, count = self._total / self._count, self._count
        self._window_ns, self._total, self._count = stamp_ns, 0.0, 0
        if count < 4:  # the first sample, or a jump in time
            return
        self._mean = mean
        found = f"the accelerometer averages {mean:.2f} m/s^2 where gravity alone gives 9.81"
        removed = (
            "if the driver removes gravity, have it publish raw data; use_gravity:=false works "
            "only with a mocap and two markers in view"
        )
        if 0.8 < mean < 1.6:
            self.health.warn(
                "acceleration_unit",
                f"{found}: its unit looks like g (set acceleration_unit:=g); {removed}",
            )
        elif mean < 0.5 * GRAVITY:
            self.health.warn("gravity_removed", f"{found}: {removed}")
        elif mean > 6.0 * GRAVITY:
            self.health.warn("acceleration_unit", f"{found}: check its unit (acceleration_unit)")
