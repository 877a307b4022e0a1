"""What defines the frame of a map that is updated: a mocap, the given markers, or the start."""

from cmath import phase
from collections import deque
from collections.abc import Sequence
from math import dist

from ..errors import TransformError
from ..frames.positions import Positions
from ..fusion.aiding.markers.learning import GAUGE_SIGMA, LearningLandmarks
from ..fusion.aiding.markers.views import MarkerFrame
from ..fusion.aiding.position import MIN_POSITION_SIGMA
from ..fusion.lock import Status
from ..fusion.tuning import LARGE_ANGLE, LONG_MEMORY
from ..geometry import so3
from ..geometry.so3 import Floats
from ..messages.records import nanoseconds
from ..models.imu import FORCE_SCALE_SIGMA
from ..sensors.context import Context
from .placement import camera_offset

BASELINE = 0.25  # m of level travel past a marker, which gives a heading against the mocap
BASELINE_TOLERANCE = 0.25  # share, within which the camera and the mocap must agree on its length


class MapFrame:
    def __init__(
        self, context: Context, positions: Positions, landmarks: LearningLandmarks
    ) -> None:
        self._context, self._filter, self._landmarks = context, context.filter, landmarks
        self._positions, self._markers = positions, positions.markers
        self._is_own = False  # whether the start was taken for the origin
        self._is_chosen = False  # until there is a position, a mocap or TF's markers may yet come
        # A marker's id and time, the level vector from it to the IMU, and the IMU by the mocap.
        self._sightings: deque[tuple[int, float, complex, complex]] = deque(maxlen=200)

    @property
    def has_mocap(self) -> bool:
        wanted = self._context.settings.position_source != "markers"
        return wanted and self._positions.imu_link() is not None

    def choose(self) -> None:
        """Without a mocap, a map of one marker or none has no tilt, and that marker is exact."""
        markers, state = self._markers, self._filter.state
        if self._is_chosen:
            return
        known, self._is_chosen = markers.known(), state.placed
        state.set_level(len(known) <= 1 and not self.has_mocap)
        is_exact = state.is_level and known and markers.corners(known[0]) and not markers.sigmas
        self._landmarks.origin = known[0] if is_exact else None

    def claims_origin(self, has_wheels: bool) -> bool:
        """Return whether to take a wheeled robot's pose for the origin of an empty map."""
        filter_ = self._filter
        if self._markers.map or self._markers.known():
            return False
        if self.has_mocap and self._is_own:  # It has come up later than the IMU.
            self._is_own = self._is_chosen = False
            filter_.forget_positions()
        is_placed = filter_.state.placed and filter_.lock.state is not Status.LOST
        if is_placed or self.has_mocap or not has_wheels:
            return False
        self.choose()
        self._is_own = True
        return True

    def fix_here(self) -> None:
        """Take the present pose for the origin: with the IMU alone, the start is long lost."""
        self._is_own = True
        self._filter.guess_pose(0.0, self._filter.state.motion_now()[0], (GAUGE_SIGMA**2,) * 4)

    def variance_at(self, position: Floats) -> float:
        """Return what the filter has no states for, in m^2 on each axis of a marker's position.

        That is the mocap's own calibration, or else the accelerometer's scale, which acts over the
        distance from the nearest given marker.
        """
        if self.has_mocap:
            return MIN_POSITION_SIGMA**2
        anchors = [marker.position for marker in self._markers.given.values()] or [so3.ZERO]
        return (FORCE_SCALE_SIGMA * min(dist(position, anchor) for anchor in anchors)) ** 2 / 3.0

    def add_sighting(
        self, frame: MarkerFrame, marker_id: int, size: float, rays: Sequence[Floats]
    ) -> None:
        """Take an unknown marker. With a mocap and an empty map, nothing else gives a heading.

        At the right heading, the rig moves past that marker as the mocap says.
        """
        filter_ = self._filter
        if filter_.state.placed or self._markers.known():
            return
        if not (self.has_mocap and filter_.lock.level):
            return
        offset_ns = nanoseconds(frame.time + self._context.settings.imu_time_offset)
        try:
            position = self._positions.imu(self._context.origin_ns + offset_ns)
        except TransformError:
            return
        to_imu = so3.subtract(camera_offset(rays, size), frame.lever_arm)
        to_imu = so3.rotate(filter_.quat_at(frame.time), to_imu)
        seen, tracked = complex(*to_imu[:2]), complex(*position[:2])
        self._sightings.append((marker_id, frame.time, seen, tracked))
        ratios = [
            (tracked - tracked_then) / (seen - seen_then)
            for id_, time, seen_then, tracked_then in self._sightings
            if id_ == marker_id and frame.time - time < LONG_MEMORY
            if abs(seen - seen_then) > BASELINE
        ]
        if ratios and abs(abs(ratios[-1]) - 1.0) < BASELINE_TOLERANCE:
            self._sightings.clear()
            variances = (*[BASELINE**2] * 3, 0.5 * LARGE_ANGLE**2)
            filter_.guess_pose(phase(ratios[-1]), self._positions.imu(None), variances)
