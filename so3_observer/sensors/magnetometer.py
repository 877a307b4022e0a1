"""Makes a magnetometer's samples usable: calibrated, in the IMU's frame, and not stuck."""

from math import inf

from ..diagnosis.field_axes import FieldAxes
from ..diagnosis.stuck import StuckDetector
from ..errors import TransformError
from ..geometry import so3
from ..geometry.so3 import Floats
from ..messages.records import StampedVector
from .context import Context, SensorInput

STUCK_REPEATS = 12  # magnetometers have coarse steps, and repeat more often than an IMU


class MagnetometerInput(SensorInput):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._settings, self._history, self._health = (
            context.settings,
            context.history,
            context.health,
        )
        self._axes = FieldAxes()
        self._stuck = StuckDetector(STUCK_REPEATS)

    def add(self, message: StampedVector) -> None:
        context = self._context
        if context.stamp_ns is None or not (field := self._field(message, context.imu_frame)):
            return
        stamp_ns = message.stamp_ns if self._settings.imu_stamps == "header" else context.stamp_ns
        if not context.is_on_time(stamp_ns, "magnetometer"):
            return
        filter_, time, axes = context.filter, context.time(stamp_ns), self._axes
        if axes.is_due(time) and filter_.lock.level:
            axes.add(time, filter_.state.strapdown.quat_at(time), field)
            if axes.finding:
                filter_.forget_north()
        if axes.finding:
            self._health.warn(*axes.finding)
        else:
            filter_.update_magnetometer(time, field)

    def _field(self, sample: StampedVector, imu_frame: str) -> Floats | None:
        """Return the field in the IMU's frame and the sample's own unit, or None to drop it."""
        self._health.counts["magnetometer"] += 1
        if not 0.0 < sum(map(abs, sample.vector)) < inf:
            self._health.warn(
                "magnetometer_invalid", "dropped a magnetic field that is zero or NaN"
            )
            return None
        if self._stuck.is_stuck(sample.vector):
            self._health.warn(
                "magnetometer_stuck",
                "the magnetometer is stuck: it repeats the same numbers with new stamps",
            )
            return None
        field = so3.subtract(sample.vector, self._settings.hard_iron)
        if self._settings.soft_iron:
            field = so3.times(self._settings.soft_iron, field)
        frame = sample.frame.lstrip("/")
        if frame in ("", imu_frame):
            return field
        try:
            return so3.rotate(self._history.lookup(imu_frame, frame, None)[1], field)
        except TransformError:
            self._health.warn(
                "magnetometer_frame",
                f"no transform links the magnetometer's frame {frame!r} to the IMU's "
                f"{imu_frame!r}, so it is left out; publish one on /tf_static",
            )
            return None
