"""The observer's way from external positions to the filter, and the choice of whose position."""

from collections.abc import Sequence

from ..diagnosis.position_check import PositionCheck
from ..errors import TransformError
from ..frames.positions import Positions
from ..fusion.aiding.markers.views import MarkerView
from ..fusion.tuning import HISTORY
from ..geometry import so3
from ..geometry.so3 import Floats
from ..messages.records import SECOND, StampedVector, nanoseconds
from ..sensors.context import Context, against_imu
from ..sensors.position_track import PositionTrack

MAX_REFERENCE = 1e6  # g
MAX_AGE = 3.5  # s, of a position or a gravity reference


class PositionPath:
    """Under `auto` the paper's law runs while the positions are good, and else the markers do.

    With `update_map` the position is always estimated, since only that filter has marker states.
    """

    def __init__(self, context: Context, positions: Positions) -> None:
        self._context, self._positions, settings = context, positions, context.settings
        self.track = PositionTrack(positions, context.health)
        self.check = PositionCheck(context.health)
        self._offset_ns = nanoseconds(settings.imu_time_offset)
        self._standing: Floats | None = None  # the position of a rig that static TF places
        # The inertial filter needs the accelerometer, and is no part of the paper's law alone.
        usable = settings.use_gravity and settings.smooth_gravity
        self._source = settings.position_source
        if self._source == "auto" and not usable:
            self._source = "external"
        context.filter.estimate_position(self._source != "external" or settings.update_map)

    def follow(self, stamp_ns: int) -> bool:
        """Take the newest position; return whether the filter has changed its state for it."""
        context, filter_, track = self._context, self._context.filter, self.track
        if self._source == "markers":
            return False
        time, set_aside = filter_.time, self.check.refuted and self._source == "auto"
        if knot := track.poll(time, filter_):
            lead = (knot.stamp_ns - self._offset_ns - stamp_ns) / SECOND
            track.on_time = -MAX_AGE < lead < 1.0
            if not track.on_time:
                context.health.warn(
                    "mocap_clock",
                    f"position stamps are {against_imu(lead)}; if that lasts, set "
                    "mocap_time_offset",
                )
            elif not set_aside:
                filter_.update_position(time + min(lead, 0.0), knot.position, track.variances())
                filter_.markers.has_odometry |= context.settings.update_map
        if self._source != "auto" or context.settings.update_map:
            return False
        inertial = set_aside or not (self._standing or track.is_good(time))
        if changed := inertial != filter_.estimates_position:
            filter_.estimate_position(inertial)
        return changed

    def hold_against(self, time: float, stamp_ns: int, views: Sequence[MarkerView]) -> None:
        """Check the positions against an image, whose points are in the world."""
        filter_, was_refuted = self._context.filter, self.check.refuted
        try:
            camera = self._positions.camera(stamp_ns + self._offset_ns)
        except TransformError:
            return
        self.check.add(time, views, filter_.quat_at(time), camera, self.variance())
        if self.check.refuted and not was_refuted and self._source == "auto":
            filter_.forget_positions()
            for cause in ("suspect_marker", "outlier", "gravity_outlier"):  # The positions' doing.
                self._context.health.problems.pop(cause, None)

    def wants_image(self, time: float) -> bool:
        listening = self._source != "markers" and self.track.period < 1.0 and not self.track.stuck
        return listening and self.check.is_due(time)

    def add_gravity_reference(self, reference: StampedVector) -> None:
        context = self._context
        if context.stamp_ns is not None and so3.norm(reference.vector) < MAX_REFERENCE:
            stamp_ns = reference.stamp_ns - self._offset_ns
            if -MAX_AGE < (stamp_ns - context.stamp_ns) / SECOND < HISTORY and not self.track.stuck:
                context.filter.update_gravity_reference(context.time(stamp_ns), reference.vector)

    def review(self) -> None:
        standing = self._source != "markers" and self._positions.stands_still()
        self._standing = self._positions.imu(None) if standing else None

    def motion(self, stamp_ns: int) -> tuple[Floats | None, Floats | None, Floats | None]:
        """Return the IMU's position, its velocity and the position's variances, where known."""
        filter_, track = self._context.filter, self.track
        if filter_.estimates_position:
            motion = filter_.motion()
            return (*motion, filter_.position_variances) if motion else (None, None, None)
        if self._standing:
            return self._standing, so3.ZERO, so3.ZERO
        given = track.motion(stamp_ns + self._offset_ns)
        return (*given, track.published_variances) if given else (None, None, None)

    def variance(self) -> float:
        """Return the variance on each axis of the external positions, in m^2."""
        measured = self._context.filter.position_noise if self.track.period < 1.0 else 0.0
        return measured**2 + max(self.track.variances_stated())
