"""The observer's way from lines of sight to the filter: checked, paired, and turned to the IMU."""

from collections.abc import Sequence
from math import degrees, inf, radians

import numpy as np

from ..diagnosis.calibration_report import Learnt, learnt, name_differences
from ..diagnosis.camera_monitor import CameraMonitor
from ..diagnosis.camera_pairs import learnt_disagreement, seen_disagreement
from ..diagnosis.disagreement import SAMPLE_STEP, Diagnosis
from ..diagnosis.marker_report import MarkerReport
from ..diagnosis.phantoms import PhantomMonitor
from ..diagnosis.prediction_errors import PredictionErrors
from ..diagnosis.samples import Sample
from ..diagnosis.verdict import REVIEW_STEP
from ..errors import TransformError
from ..frames.mounting import Mounting
from ..frames.positions import Positions
from ..fusion.aiding.markers.landmarks import Landmarks
from ..fusion.aiding.markers.source import MAX_CAMERAS
from ..fusion.aiding.markers.views import MarkerFrame, MarkerView
from ..fusion.tuning import TIMEOUT
from ..geometry import so3
from ..geometry.so3 import Floats
from ..mapping.standing import Standing
from ..mapping.updater import MapUpdater
from ..messages.records import SECOND, Directions, nanoseconds
from ..paper.certificate import GeometryLog
from ..sensors.context import Context, against_imu
from ..sensors.imu_clock import MAX_GAP
from .pairing import Pair, Pairing
from .position_path import PositionPath

CAMERA_TIMEOUT = 4.0  # s
USUAL_DISTANCE = 4.0  # m, for reference directions that state no range
TROUBLED_NOISE = radians(0.3)  # three times a common camera's

Places = dict[int, tuple[Floats, Sequence[Floats]]]
"""Each marker's centre and corners."""


class ImagePath:
    """`image` is the newest one that reached the filter, and `geometry` follows Theorem 1's G."""

    def __init__(self, context: Context, positions: Positions, external: PositionPath) -> None:
        self._context, self._filter, self._external = context, context.filter, external
        self._positions, self._health = positions, context.health
        settings, health = context.settings, context.health
        self.pairing = Pairing(health)
        self.mounting = Mounting(settings, positions, health)
        self.monitors: dict[str, CameraMonitor] = {}
        self.geometry = GeometryLog()
        self.image: MarkerFrame | None = None
        self.located = False  # whether that image's points are measured from the camera
        self.prediction_errors = PredictionErrors()
        self.report = MarkerReport(self._filter.markers, health)
        self._diagnoses: dict[str, Diagnosis] = {}
        self._phantoms: dict[str, PhantomMonitor] = {}
        self._troubled_time = -inf
        self._frame_ids: dict[str, str] = {}  # under which each camera's parameters stand
        self._imu_stamps: dict[str, int] = {}  # when each camera's last image came
        self.updater = MapUpdater(context, positions) if settings.update_map else None

    @property
    def corners_refuted(self) -> bool:
        """Whether the map's marker axes are in another convention, so that only centres serve."""
        return any(item.corners_refuted for item in self._diagnoses.values())

    def change_map(self) -> None:
        """Drop what was learnt of the markers of the map that has just been replaced."""
        if self.updater:
            self.updater = MapUpdater(self._context, self._positions)
        else:
            self._filter.markers.change_map(Landmarks(self._filter.state))
        self._diagnoses = {camera: self._new_diagnosis(camera) for camera in self._diagnoses}

    def standings(self) -> dict[int, Standing]:
        """Return what `update_map` has made of each marker; nothing if it is off."""
        return self.updater.standings() if self.updater else {}

    def add(self, seen: Directions, imu_stamp_ns: int) -> None:
        settings, filter_ = self._context.settings, self._filter
        camera = self._positions.cameras.name(seen)
        if camera not in self.monitors:
            if len(self.monitors) >= MAX_CAMERAS:
                self._health.warn("too_many_cameras", f"the limit is {MAX_CAMERAS} camera frames")
                return
            self.monitors[camera] = CameraMonitor(camera, self._health)
            self._diagnoses[camera] = self._new_diagnosis(camera)
            self._phantoms[camera] = PhantomMonitor(self._health)
        monitor = self.monitors[camera]
        offset = settings.camera_offset(seen.frame) - settings.imu_time_offset
        stamp_ns = seen.stamp_ns + nanoseconds(offset)
        age = (imu_stamp_ns - stamp_ns) / SECOND
        monitor.note_age(filter_.time, age)
        self._phantoms[camera].add(filter_.time - age, seen.vectors)
        # An image ahead of the IMU may lie in a gap of the IMU's, and waits for its end.
        imu_is_running = imu_stamp_ns != self._imu_stamps.get(camera)
        self._imu_stamps[camera] = imu_stamp_ns
        ahead = -age > (settings.max_camera_delay if imu_is_running else MAX_GAP / SECOND)
        if age > settings.max_camera_delay or ahead:
            if imu_is_running:
                self._warn_of_clock(age)
        elif seen.vectors and not monitor.is_frozen(
            seen, filter_.time, filter_.quat_xyzw, filter_.lock.settled
        ):
            self.pairing.add_sightings(Pair(stamp_ns, seen))
        elif not seen.vectors:
            self._log_geometry(filter_.time - age, [])
            if self.updater:
                self.updater.candidates.note_missed(camera, ())

    def _new_diagnosis(self, camera: str) -> Diagnosis:
        return Diagnosis(camera, self._health, np.array(self._context.settings.marker_axes_rows()))

    def _warn_of_clock(self, age: float) -> None:
        self._health.warn(
            "camera_clock",
            f"camera stamps are {against_imu(-age)}; the limit is "
            f"{self._context.settings.max_camera_delay:g} s. Set camera_time_offset if the clocks "
            "differ, or max_camera_delay if images really take so long",
        )

    def apply_due(self) -> None:
        """Give the filter the images that the gyro has reached."""
        for pair in self.pairing.take(self._context.stamp_ns or 0) if self.pairing.ready else ():
            self._apply(pair, self._context.time(pair.stamp_ns))

    def calibrations(self) -> list[Learnt]:
        """Return what has been learnt of each camera."""
        filter_, settings = self._filter, self._context.settings
        return [
            item
            for name, camera in filter_.markers.cameras.items()
            for item in learnt(filter_.state, camera.calibration, settings, self._frame_ids[name])
        ]

    def _apply(self, pair: Pair, time: float) -> None:
        filter_, seen, settings = self._filter, pair.seen, self._context.settings
        camera = self._positions.cameras.name(seen)
        mount = self.mounting.pose(self._context.imu_frame, camera, pair.stamp_ns)
        if mount is None:
            return
        (lever_arm, quat), self._frame_ids[camera] = mount, seen.frame
        focal = settings.of_camera(seen.frame, "camera_focal_scale")
        if self.updater:
            self.updater.prepare(seen.vectors)
        if self._external.wants_image(time):
            in_world = _views(seen, self._from_map(pair), quat, focal)
            self._external.hold_against(time, pair.stamp_ns, in_world)
        located = not filter_.estimates_position
        places = _from_references(pair.references) if located else self._from_map(pair)
        if not ((views := _views(seen, places, quat, focal)) or self.updater):
            return
        image = MarkerFrame(
            time,
            views,
            camera,
            lever_arm,
            self._external.variance() if located else 0.0,
            quat,
            camera not in self.mounting.unplaced,
            settings.of_camera(seen.frame, "camera_readout_time"),
            seen.rows,
            self._positions.markers.sigmas,
            self._positions.markers.default_sigma,
            rotation_sigma=settings.of_camera(seen.frame, "camera_rotation_sigma"),
        )
        if located and image.readout_time:
            image = image._replace(velocity=self._external.motion(pair.stamp_ns)[1] or so3.ZERO)
        used = self._use(image, seen, located) if views else []
        if self.updater and not self.corners_refuted:
            rays = {id_: _to_imu(four, quat, focal) for id_, four in seen.corners.items()}
            self.updater.add_image(image, rays, used)

    def _use(self, image: MarkerFrame, seen: Directions, located: bool) -> list[MarkerView]:
        filter_, (time, views, camera) = self._filter, image[:3]
        self.image = self._context.image = image
        self.located = located
        used = filter_.update_image(image)
        if used and filter_.markers.comparison:
            self.prediction_errors.add_image(filter_.markers.comparison, filter_.gate.variance)
        self._phantoms[camera].note_agreement(seen.vectors, [view.id for view in used])
        self._health.counts["markers used"] += len(used)
        if located:
            self._log_geometry(time, used)
        if len(used) < len(views) and filter_.lock.trusted and filter_.markers.comparison:
            self._report_outliers(views, used)
        if 2 * len(used) <= len(views) or not filter_.lock.trusted or self._strained():
            self._troubled_time = time
        self._diagnose(image)
        return used

    def review(self, time: float) -> None:
        for name, monitor in self.monitors.items():
            if (silence := time - monitor.last_time) > CAMERA_TIMEOUT:
                self._health.warn("camera_silent", f"no images from {name!r} for {silence:.1f} s")
        views = self.image.views if self.image and time - self.image.time < TIMEOUT else ()
        self.report.review({view.id for view in views})
        if self.updater:
            self.updater.review(time)

    def review_calibration(self) -> None:
        filter_ = self._filter
        offsets = {name: item.offset for name, item in self._diagnoses.items() if item.offset}
        finding = seen_disagreement(offsets)
        if filter_.estimates_position:
            name_differences(self.calibrations(), self._health)
            finding = learnt_disagreement(filter_.state, filter_.markers.cameras)
        if finding:
            self._health.warn(*finding)
        else:
            self._health.problems.pop("cameras_disagree", None)

    def suspects(self) -> list[int]:
        """Return the markers that are not where the map has them."""
        return list(self.report.suspects())

    def _from_map(self, pair: Pair) -> Places:
        positions, places = self._positions, {}
        with_corners = not self.corners_refuted
        stamp_ns = pair.stamp_ns + nanoseconds(self._context.settings.imu_time_offset)
        for id_ in filter(positions.markers.knows, pair.seen.vectors):
            try:
                corners = positions.markers.corners(id_) if with_corners else ()
                places[id_] = (positions.markers.centre_near(id_, stamp_ns), corners)
            except TransformError as error:
                if error.cause == "circular_reference":
                    self._health.warn(error.cause, str(error))
        return places

    def _strained(self) -> bool:
        """Return whether the markers fit worse than a sound rig's, or gravity does."""
        filter_ = self._filter
        return (
            filter_.gate.variance > TROUBLED_NOISE**2
            or filter_.sources["gravity"].test_ratio > 0.5
            or filter_.gyro_excess > 2.0
        )

    def _diagnose(self, image: MarkerFrame) -> None:
        filter_, diagnosis = self._filter, self._diagnoses[image.camera]
        if not 0.0 <= image.time - diagnosis.time < SAMPLE_STEP:
            rate, variance, force = filter_.raw_means(diagnosis.time, image.time)
            guess = filter_.quat_at(image.time)
            sample = Sample(image.time, image.views, self.located, rate, force, guess, variance)
            is_troubled = image.time - self._troubled_time < REVIEW_STEP
            diagnosis.add(sample, is_troubled, image.quat_imu_camera)

    def _log_geometry(self, time: float, used: list[MarkerView]) -> None:
        def terms() -> list[tuple[Floats, float]]:
            weight, gravity = self._context.settings.marker_weight, self._filter.gravity_term
            return [(so3.unit(view.point), weight) for view in used] + (
                [gravity] if gravity else []
            )

        self.geometry.add(time, {view.id for view in used}, terms)

    def _report_outliers(self, views: Sequence[MarkerView], used: list[MarkerView]) -> None:
        for id_ in {view.id for view in views} - {view.id for view in used}:
            record = self._filter.gate.markers.get(id_)
            if record and record.rejected and not record.suspect:
                angle = f"{degrees(record.error):.1f} degrees"
                self._health.warn("outlier", f"left out marker {id_}, which was {angle} off")


def _views(
    seen: Directions, places: Places, quat_imu_camera: Floats, focal: float
) -> list[MarkerView]:
    """Return the markers that have a place, with their rays in the IMU's frame."""
    views = []
    for id_, (point, corners) in places.items():
        if ray := seen.vectors.get(id_):
            own = seen.corners.get(id_, ()) if corners else ()
            centre, *rays = _to_imu((ray, *own), quat_imu_camera, focal)
            views.append(MarkerView(id_, point, centre, rays and corners, rays))
    return views


def _to_imu(rays: Sequence[Floats], quat_imu_camera: Floats, focal: float) -> list[Floats]:
    if focal != 1.0:
        rays = [so3.unit((x, y, focal * z)) for x, y, z in rays]
    return [so3.rotate(quat_imu_camera, ray) for ray in rays]


def _from_references(references: Directions | None) -> Places:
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
