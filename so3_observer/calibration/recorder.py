"""Runs the stages over a bag, and keeps what they have cleaned as a Recording."""

from array import array
from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from itertools import compress
from math import inf
from statistics import median
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bags.playback import Playback
from ..diagnosis.phantoms import WINDOW, is_lone
from ..errors import InputError, TransformError
from ..fusion.aiding.wheels import Travel
from ..fusion.tuning import LARGE_ANGLE, STEP
from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import Pose
from ..messages.odometry import OdometrySample, read_odometry
from ..messages.records import SECOND, Directions, Estimate, ImuSample, StampedVector, Transform
from ..parameters.stage_settings import MarkerSettings
from ..sensors.mean_twist import MeanTwist, without_invalid_parts
from ..sensors.odometry import USUAL_BASE, OdometryInput
from ..stages.pipeline import Pipeline
from ..vision.camera import Camera
from .recording import OTHER_CLOCK, CameraRecording, Odometry, Recording, Shot, plausible_offsets
from .wheels_as_imu import imu_rows

if TYPE_CHECKING:
    from ..stages.marker_stage import MarkerStage

MAX_STEP = 300.0  # s; a longer one is a jump in time
UNIT_PROBLEMS = ("gyro_unit", "acceleration_unit", "gravity_removed", "position_unit")
_NO_CORNERS = ((np.nan,) * 3,) * 4


class Recorder(Pipeline):
    """With `guess_lens`, that makes a camera for pictures of a size, and CameraInfo is ignored.

    The stages take odometry by the IMU's clock. For a bag that `lacks_imu`, it is read here.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        guess_lens: Callable[[tuple[int, int]], Camera] | None = None,
        lacks_imu: bool = False,
    ) -> None:
        super().__init__(parameters)
        self._lacks_imu = lacks_imu
        self._twists = MeanTwist(self.observer.health)
        self._last_odometry: OdometrySample | None = None
        self.time = 0.0
        self.stamps_ns = array("q")  # of all the estimates
        self.lenses: set[Camera] = set()  # that were guessed
        self._guess_lens = guess_lens and cache(guess_lens)
        self._delays: dict[Any, deque[int]] = defaultdict(lambda: deque(maxlen=1000))
        self._rows: dict[Any, array] = defaultdict(lambda: array("d"))
        self._shots: dict[str, list[Shot]] = {}
        self._newest: dict[str, Directions] = {}
        self._tracks: dict[int, list[tuple[float, ...]]] = {}
        self._base: Pose | None = None
        self._origin_ns: int | None = None
        self._arrival_ns = 0
        self._times: dict[Any, float] = {}
        if isinstance(wheels := self.observer.sensors.get("odometry"), OdometryInput):
            wheels.listener = self._add_travel

    @property
    def duration(self) -> float:
        return self.time - self._rows["imu"][0] if self._rows["imu"] else 0.0

    def watch(self, _topic: str, arrival_ns: int, _message: Any) -> None:
        self._arrival_ns = arrival_ns

    def marker(self, camera: int = 0, settings: MarkerSettings | None = None) -> "MarkerStage":
        stage = super().marker(camera, settings)
        stage.guess_lens = self._guessed_lens if self._guess_lens else None
        return stage

    def add_imu(self, sample: ImuSample) -> Estimate | None:
        estimate = super().add_imu(sample)
        if estimate:
            self.stamps_ns.append(estimate.stamp_ns)
        if not (estimate and estimate.acceleration):
            return estimate
        if (time := self._time("imu", estimate.stamp_ns)) is not None:
            self._rows["imu"].extend((time, *estimate.gyro, *estimate.acceleration))
            sigma = abs(estimate.covariance[8]) ** 0.5
            if estimate.position and sigma < LARGE_ANGLE and time // STEP != self.time // STEP:
                self._rows["estimate"].extend(
                    (time, *estimate.quat_xyzw, *estimate.position, sigma)
                )
            self.time = time
        return estimate

    def add_sample(self, sensor: str, message: Any) -> None:
        if sensor == "magnetometer":
            self._add_field(message)
        if sensor == "odometry" and self._lacks_imu:
            is_read = isinstance(message, OdometrySample)
            self._add_lone_odometry(message if is_read else read_odometry(message))
        super().add_sample(sensor, message)

    def add_sightings(self, sightings: Directions | None) -> None:
        super().add_sightings(sightings)
        if not (sightings and sightings.vectors):
            return
        name = self.positions.cameras.name(sightings)
        if (time := self._time(("camera", name), sightings.stamp_ns)) is not None:
            corners, ids = sightings.corners, list(sightings.vectors)
            rays = [(ray, *corners.get(id_, _NO_CORNERS)) for id_, ray in sightings.vectors.items()]
            rays = np.array(rays, np.float32)
            if self._shots.get(name) and np.array_equal(rays, self._shots[name][-1].rays):
                return  # The driver repeats its last picture.
            rows = np.array([sightings.rows.get(id_, (np.nan,) * 4) for id_ in ids], np.float32)
            self._shots.setdefault(name, []).append(Shot(time, ids, rays, rows))
            self._newest[name] = sightings
            for id_ in ids:
                self._tracks.setdefault(id_, [])

    def add_transforms(self, transforms: list[Transform], static: bool = False) -> None:
        super().add_transforms(transforms, static)
        settings = self.observer.settings
        if self._lacks_imu and settings.odom_frame and not (static or settings.odometry_topic):
            for item in transforms:
                if item.parent.lstrip("/") == settings.odom_frame.lstrip("/"):
                    pose = (item.translation, item.quat_xyzw)
                    self._add_lone_odometry(OdometrySample(item.stamp_ns, item.child, None, pose))
        self._sample_positions()

    def add_pose_message(self, message: Any, marker_id: int | None = None) -> None:
        super().add_pose_message(message, marker_id)
        self._sample_positions()

    def recording(self) -> Recording:
        self._sample_markers(self.time)
        problems, settings = self.problems(), self.observer.settings
        if faults := [problems[cause].text for cause in UNIT_PROBLEMS if cause in problems]:
            raise InputError(f"the recording cannot be used: {faults[0]}")
        has_phantoms = "phantom_ids" in problems
        mocap_offset = settings.mocap_time_offset - settings.imu_time_offset
        odometry = self._table("odometry", 8)
        has_wheels_as_imu = self._lacks_imu and len(odometry) > 1
        body = self._base_frame() if has_wheels_as_imu else self.observer.imu.frame
        return Recording(
            self._origin_ns or 0,
            imu_rows(odometry) if has_wheels_as_imu else self._table("imu", 7),
            [self._camera(name, body, has_phantoms) for name in sorted(self._shots)],
            {id_: np.array(track) for id_, track in self._tracks.items() if track},
            self._base and Odometry(odometry, self._base),
            self._table("field", 8),
            self._table("estimate", 9),
            self.observer.filter.bias,
            mocap_offset,
            plausible_offsets(mocap_offset, self._clock_offset("mocap")),
            self,
            Counter() if has_phantoms else self.duplicates(),
            has_wheels_as_imu,
        )

    def _camera(self, name: str, body: str, has_phantoms: bool) -> CameraRecording:
        settings, frame, shots = self.observer.settings, self._newest[name].frame, self._shots[name]
        if (focal := settings.of_camera(frame, "camera_focal_scale")) != 1.0:
            shots = [shot._replace(rays=batch.unit(shot.rays * (1, 1, focal))) for shot in shots]
        mounting = self.observer.images.mounting
        pose = mounting.pose(body, name, None)
        return CameraRecording(
            name,
            frame,
            _without_phantoms(shots) if has_phantoms else shots,
            self._table(("mocap", name), 8),
            settings.camera_offset(frame) - settings.imu_time_offset,
            self._clock_offset(("camera", name)),
            pose,
            bool(pose) and name not in mounting.unplaced,
            settings.of_camera(frame, "camera_readout_time"),
        )

    def _guessed_lens(self, size: tuple[int, int]) -> Camera:
        assert self._guess_lens
        self.lenses.add(lens := self._guess_lens(size))
        return lens

    def _add_field(self, sample: StampedVector) -> None:
        time = self._time("field", sample.stamp_ns)
        if time is None or not 0.0 < so3.norm(sample.vector) < inf:
            return
        with suppress(TransformError):
            imu = self.observer.imu.frame
            mount = self.positions.history.lookup(imu, sample.frame.lstrip("/") or imu, None)[1]
            self._rows["field"].extend((time, *sample.vector, *mount))

    def _add_travel(self, end_ns: int, travel: Travel) -> None:
        if (end := self._time("odometry", end_ns)) is not None:
            rows, self._base = self._rows["odometry"], travel.mount
            start = max(end - (travel.end - travel.start), rows[-7] if rows else -inf)
            rows.extend((start, end, *travel.velocity, *travel.rate))

    def _add_lone_odometry(self, sample: OdometrySample) -> None:
        last, self._last_odometry = self._last_odometry, without_invalid_parts(sample)
        if last and (twist := self._twists.between(last, self._last_odometry)):
            duration = (sample.stamp_ns - last.stamp_ns) / SECOND
            travel = Travel(0.0, duration, twist[:3], twist[3:], (so3.ZERO, so3.IDENTITY))
            self._add_travel(sample.stamp_ns, travel)

    def _base_frame(self) -> str:
        """A twist's frame id is often empty, or the odometry's own frame."""
        named = self._last_odometry.frame.lstrip("/") if self._last_odometry else ""
        chains = [self.positions.history.chain(named, camera) for camera in self._shots]
        if any(chain and all(link.static for link in chain[0] + chain[1]) for chain in chains):
            return named
        return self.observer.settings.base_frame.lstrip("/") or USUAL_BASE

    def _sample_markers(self, time: float) -> None:
        for id_, track in self._tracks.items():
            with suppress(TransformError):
                point = tuple(self.positions.markers.centre(id_, None))
                if not track or track[-1][1:] != point:
                    track.append((time, *point))

    def _sample_positions(self) -> None:
        positions, link = self.positions, self.positions.imu_link()
        if link is None or self.observer.settings.position_source == "markers":
            return
        if (time := self._time("mocap", link.stamps[-1])) is None:
            return
        variance = max(self.observer.external.track.variances_stated())
        for name, seen in self._newest.items():
            positions.cameras.name(seen)
            with suppress(TransformError):
                places = (*positions.camera(None), *positions.imu(None))
                self._rows["mocap", name].extend((time, *places, variance))
        self._sample_markers(time)

    def _clock_offset(self, sensor: Any) -> float:
        if not (self._delays[sensor] and self._delays["imu"]):
            return 0.0
        offset = (median(self._delays[sensor]) - median(self._delays["imu"])) / SECOND
        return offset if abs(offset) > OTHER_CLOCK else 0.0

    def _table(self, key: Any, columns: int) -> Array:
        return np.array(self._rows[key]).reshape(-1, columns)

    def _time(self, sensor: Any, stamp_ns: int) -> float | None:
        """Return a stamp in seconds, unless it does not follow the sensor's last."""
        if self._origin_ns is None:
            self._origin_ns = stamp_ns
        time = (stamp_ns - self._origin_ns) / SECOND
        if sensor in self._times and not 0.0 < time - self._times[sensor] < MAX_STEP:
            return None
        self._times[sensor] = time
        self._delays[sensor].append(self._arrival_ns - stamp_ns)
        return time


def _without_phantoms(shots: list[Shot]) -> list[Shot]:
    times = [shot.time for shot in shots]
    centres = [dict(zip(shot.ids, shot.rays[:, 0].tolist())) for shot in shots]
    kept = []
    for index, shot in enumerate(shots):
        # A false id may well come twice by chance, so a real one must be there on both sides.
        first, last = (bisect_left(times, shot.time + span) for span in (-WINDOW, WINDOW))
        sides = (centres[first:index], centres[index + 1 : last])
        real = [
            not any(is_lone(id_, ray, side) for side in sides)
            for id_, ray in centres[index].items()
        ]
        if any(real):
            kept.append(
                Shot(shot.time, list(compress(shot.ids, real)), shot.rays[real], shot.rows[real])
            )
    return kept


def record(
    playback: Playback,
    progress: bool,
    longest: float = inf,
    guess_lens: Callable[[tuple[int, int]], Camera] | None = None,
) -> Recording:
    """Read up to `longest` seconds of a bag, with no correction of the gyro."""
    unset: tuple[str, ...] = ("gyro_matrix", "use_magnetometer", "update_map")
    unset += ("camera_focal_scale",) * bool(guess_lens)
    given = {name: value for name, value in playback.parameters.items() if not name.endswith(unset)}
    recorder = Recorder(given, guess_lens, "imu" not in playback.roles.values())
    for _ in playback.run(recorder, progress, recorder.watch):
        if recorder.duration > longest:
            break
    return recorder.recording()
