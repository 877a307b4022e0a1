"""The observer's way from lines of sight to the filter: checked, paired, and turned to the IMU."""

from collections.abc import Sequence
from math import degrees, inf, radians

from ..diagnosis.camera_monitor import CameraMonitor
from ..diagnosis.disagreement import REVIEW_STEP, SAMPLE_STEP, Diagnosis, Sample
from ..errors import TransformError
from ..frames.mounting import Mounting
from ..frames.positions import Positions
from ..fusion.core import Filter
from ..fusion.lock import State
from ..fusion.marker_fusion import MAX_CAMERAS
from ..fusion.sources.comparison import Image, MarkerView
from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health, listed
from ..messages.records import SECOND, Directions, nanoseconds
from ..paper.certificate import GeometryLog
from ..parameters.stage_settings import ObserverSettings
from ..sensors.imu_clock import MAX_GAP
from .pairing import Pair, Pairing

CAMERA_TIMEOUT = 4.0  # s
USUAL_DISTANCE = 4.0  # m, for reference directions that state no range
TROUBLED_NOISE = radians(0.3)  # three times a common camera's


class ImagePath:
    """`image` is the newest one that reached the filter, and `geometry` follows Theorem 1's G."""

    def __init__(
        self, settings: ObserverSettings, filter_: Filter, positions: Positions, health: Health
    ) -> None:
        self.settings, self._filter = settings, filter_
        self._positions, self._health = positions, health
        self.pairing = Pairing(health)
        self.mounting = Mounting(settings, positions, health)
        self.monitors: dict[str, CameraMonitor] = {}
        self.geometry = GeometryLog()
        self.image: Image | None = None
        self.located = False  # whether that image's points are measured from the camera
        self._diagnoses: dict[str, Diagnosis] = {}
        self._troubled_time = -inf
        self._imu_stamps: dict[str, int] = {}  # when each camera's last image came

    def add(self, seen: Directions, imu_stamp_ns: int) -> None:
        settings, filter_ = self.settings, self._filter
        camera = self._positions.cameras.name(seen)
        if camera not in self.monitors:
            if len(self.monitors) >= MAX_CAMERAS:
                self._health.warn("too_many_cameras", f"the limit is {MAX_CAMERAS} camera frames")
                return
            self.monitors[camera] = CameraMonitor(camera, self._health)
            self._diagnoses[camera] = Diagnosis(self._health)
        monitor = self.monitors[camera]
        offset = settings.camera_offset(seen.frame) - settings.imu_time_offset
        stamp_ns = seen.stamp_ns + nanoseconds(offset)
        age = (imu_stamp_ns - stamp_ns) / SECOND
        monitor.note_age(filter_.time, age)
        # An image ahead of the IMU may lie in a gap of the IMU's, and waits for its end.
        imu_is_running = imu_stamp_ns != self._imu_stamps.get(camera)
        self._imu_stamps[camera] = imu_stamp_ns
        ahead = -age > (settings.max_camera_delay if imu_is_running else MAX_GAP / SECOND)
        if age > settings.max_camera_delay or ahead:
            if imu_is_running:
                self._warn_of_clock(age)
        elif seen.vectors and not monitor.is_frozen(
            seen, filter_.time, filter_.quat_xyzw, filter_.lock.state is State.LOCKED
        ):
            self.pairing.add_sightings(Pair(stamp_ns, seen))
        elif not seen.vectors:
            self._log_geometry(filter_.time - age, [])

    def _warn_of_clock(self, age: float) -> None:
        self._health.warn(
            "camera_clock",
            f"camera stamps are {against_imu(-age)}; the limit is "
            f"{self.settings.max_camera_delay:g} s. Set camera_time_offset if the clocks "
            "differ, or max_camera_delay if images really take so long",
        )

    def apply(self, pair: Pair, time: float, imu_frame: str, position_variance: float) -> None:
        """Give the filter an image that the gyro has reached."""
        filter_, seen = self._filter, pair.seen
        camera = self._positions.cameras.name(seen)
        mount = self.mounting.pose(imu_frame, camera, pair.stamp_ns)
        if mount is None:
            return
        lever_arm, quat = mount
        located = not filter_.estimates_position
        places = _from_references(pair.references) if located else self._from_map(pair)
        views = []
        for id_, (point, corners) in places.items():
            if ray := seen.vectors.get(id_):
                rays = corners and [so3.rotate(quat, item) for item in seen.corners.get(id_, ())]
                views.append(MarkerView(id_, point, so3.rotate(quat, ray), rays and corners, rays))
        if not views:
            return
        self.image = Image(time, views, camera, lever_arm, position_variance if located else 0.0)
        self.located = located
        used = filter_.update_image(self.image)
        self._health.counts["markers used"] += len(used)
        if located:
            self._log_geometry(time, used)
        if len(used) < len(views) and filter_.lock.trusted:
            self._report_outliers(views, used)
        if 2 * len(used) <= len(views) or not filter_.lock.trusted or self._strained():
            self._troubled_time = time
        self._diagnose(self.image, quat)

    def review(self, time: float) -> None:
        for name, monitor in self.monitors.items():
            if (silence := time - monitor.last_time) > CAMERA_TIMEOUT:
                self._health.warn("camera_silent", f"no images from {name!r} for {silence:.1f} s")

    def suspects(self) -> list[int]:
        """Return the markers that have disagreed again and again while others agreed."""
        return sorted(id_ for id_, item in self._filter.gate.markers.items() if item.ever_suspect)

    def _from_map(self, pair: Pair) -> dict[int, tuple[Floats, Sequence[Floats]]]:
        positions, places = self._positions, {}
        stamp_ns = pair.stamp_ns + nanoseconds(self.settings.imu_time_offset)
        for id_ in filter(positions.markers.knows, pair.seen.vectors):
            try:
                places[id_] = (
                    positions.markers.centre_near(id_, stamp_ns),
                    positions.markers.corners(id_),
                )
            except TransformError as error:
                if error.cause == "circular_reference":
                    self._health.warn(error.cause, str(error))
        return places

    def _strained(self) -> bool:
        """Return whether the markers fit worse than a sound rig's, or gravity does."""
        filter_ = self._filter
        return (
            filter_.gate.variance > TROUBLED_NOISE**2 or filter_.sources["gravity"].test_ratio > 0.5
        )

    def _diagnose(self, image: Image, quat_imu_camera: Floats) -> None:
        filter_, diagnosis = self._filter, self._diagnoses[image.camera]
        if not 0.0 <= image.time - diagnosis.time < SAMPLE_STEP:
            rate, force = filter_.raw_means(diagnosis.time, image.time)
            guess = filter_.quat_at(image.time)
            sample = Sample(image.time, image.views, self.located, rate, force, guess)
            diagnosis.add(sample, image.time - self._troubled_time < REVIEW_STEP, quat_imu_camera)

    def _log_geometry(self, time: float, used: list[MarkerView]) -> None:
        def terms() -> list[tuple[Floats, float]]:
            weight, gravity = self.settings.marker_weight, self._filter.gravity_term
            return [(so3.unit(view.point), weight) for view in used] + (
                [gravity] if gravity else []
            )

        self.geometry.add(time, {view.id for view in used}, terms)

    def _report_outliers(self, views: list[MarkerView], used: list[MarkerView]) -> None:
        for id_ in {view.id for view in views} - {view.id for view in used}:
            record = self._filter.gate.markers.get(id_)
            if record is None:
                continue
            angle = f"{degrees(record.error):.1f} degrees"
            if record.suspect:
                self._health.warn(
                    "suspect_marker",
                    f"suspect markers: {listed(self.suspects())}. Marker {id_} is {angle} off "
                    "while others agree: has it moved, or has it a wrong id or position?",
                )
            else:
                self._health.warn("outlier", f"left out marker {id_}, which was {angle} off")


def against_imu(lead: float) -> str:
    return f"{abs(lead):.1f} s {'ahead of' if lead > 0.0 else 'behind'} the IMU's"


def _from_references(references: Directions | None) -> dict[int, tuple[Floats, Sequence[Floats]]]:
    """Return each marker's centre and corners as seen from the camera, in the world's axes."""
    if references is None:
        return {}
    return {
        id_: (
            so3.scaled(direction, references.ranges.get(id_, USUAL_DISTANCE)),
            references.corners.get(id_, ()),
        )
        for id_, direction in references.vectors.items()
    }
