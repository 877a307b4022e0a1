"""A bag's sensors as arrays, cleaned by the stages, for the fits."""

from array import array
from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from math import inf
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from ..bags.playback import Playback
from ..diagnosis.phantoms import WINDOW, is_lone
from ..errors import InputError, TransformError
from ..fusion.attitude_filter import AttitudeFilter
from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.poses import Pose
from ..messages.records import SECOND, Directions, Estimate, ImuSample, StampedVector, Transform
from ..stages.pipeline import Pipeline

MAX_STEP = 300.0  # s; a longer one is a jump in time
OTHER_CLOCK = 0.5  # s; a stream whose delay differs from the IMU's by more has another clock
UNIT_PROBLEMS = ("gyro_unit", "acceleration_unit", "gravity_removed", "position_unit")
_NO_CORNERS = ((np.nan,) * 3,) * 4


class Shot(NamedTuple):
    """One image."""

    time: float
    ids: list[int]
    rays: Array  # (markers, 5, 3): the centre, then the corners or NaN


@dataclass
class CameraRecording:
    name: str
    frame: str  # in its messages
    shots: list[Shot]
    positions: Array  # rows of time, camera (3), IMU (3), from the external positions
    clock_offset: float  # s, if its clock is plainly not the IMU's
    mounting: Pose | None  # T_imu_camera, as configured


@dataclass
class Recording:
    """Times are each sensor's own stamps, in seconds from the first message."""

    imu: Array  # rows of time, gyro (3), specific force (3)
    cameras: list[CameraRecording]
    markers: dict[int, Array]  # rows of time, position (3)
    fields: Array  # rows of time, magnetic field (3), R_imu_magnetometer (4)
    bias: so3.Floats  # as gravity alone shows it
    mocap_offset: float  # s, if its clock is plainly not the IMU's
    pipeline: Pipeline  # as the recording left it
    twice: Counter[int]  # how often each marker was in one picture twice

    def problem(self, cause: str) -> str:
        found = self.pipeline.problems().get(cause)
        return found.text if found else ""


class _Recorder(Pipeline):
    def __init__(self, parameters: Mapping[str, Any]) -> None:
        super().__init__(parameters)
        self.tilt = AttitudeFilter()
        self.time = 0.0
        self.delays: dict[Any, deque[int]] = defaultdict(lambda: deque(maxlen=1000))
        self.rows: dict[Any, array] = defaultdict(lambda: array("d"))
        self.shots: dict[str, list[Shot]] = {}
        self.newest: dict[str, Directions] = {}
        self.markers: dict[int, list[tuple[float, ...]]] = {}
        self._origin_ns: int | None = None
        self._arrival_ns = 0
        self._times: dict[Any, float] = {}

    def watch(self, _topic: str, arrival_ns: int, _message: Any) -> None:
        self._arrival_ns = arrival_ns

    def add_imu(self, sample: ImuSample) -> Estimate | None:
        estimate = super().add_imu(sample)
        if estimate and estimate.acceleration:
            time = self._time("imu", estimate.stamp_ns)
            if time is not None:
                self.time = time
                self.rows["imu"].extend((time, *estimate.gyro, *estimate.acceleration))
                self.tilt.update_gravity(time, so3.scaled(estimate.acceleration, -1 / so3.GRAVITY))
                self.tilt.update_gyro(time, estimate.gyro)
        return estimate

    def add_sample(self, sensor: str, message: Any) -> None:
        if sensor == "magnetometer":
            self._add_field(message)

    def _add_field(self, sample: StampedVector) -> None:
        time = self._time("field", sample.stamp_ns)
        if time is None or not 0.0 < so3.norm(sample.vector) < inf:
            return
        with suppress(TransformError):
            imu = self.observer.imu.frame
            mount = self.positions.history.lookup(imu, sample.frame.lstrip("/") or imu, None)[1]
            self.rows["field"].extend((time, *sample.vector, *mount))

    def add_sightings(self, sightings: Directions | None) -> None:
        super().add_sightings(sightings)
        if not (sightings and sightings.vectors):
            return
        name = self.positions.cameras.name(sightings)
        if (time := self._time(("camera", name), sightings.stamp_ns)) is not None:
            corners = sightings.corners
            rays = [(ray, *corners.get(id_, _NO_CORNERS)) for id_, ray in sightings.vectors.items()]
            shot = Shot(time, list(sightings.vectors), np.array(rays, np.float32))
            self.shots.setdefault(name, []).append(shot)
            self.newest[name] = sightings
            for id_ in shot.ids:
                self.markers.setdefault(id_, [])

    def add_transforms(self, transforms: list[Transform], static: bool = False) -> None:
        super().add_transforms(transforms, static)
        self._sample_positions()

    def add_pose_message(self, message: Any, marker_id: int | None = None) -> None:
        super().add_pose_message(message, marker_id)
        self._sample_positions()

    def sample_markers(self, time: float) -> None:
        for id_, track in self.markers.items():
            with suppress(TransformError):
                point = tuple(self.positions.markers.centre(id_, None))
                if not track or track[-1][1:] != point:
                    track.append((time, *point))

    def clock_offset(self, sensor: Any) -> float:
        if not (self.delays[sensor] and self.delays["imu"]):
            return 0.0
        offset = (median(self.delays[sensor]) - median(self.delays["imu"])) / SECOND
        return offset if abs(offset) > OTHER_CLOCK else 0.0

    def table(self, key: Any, columns: int) -> Array:
        return np.array(self.rows[key]).reshape(-1, columns)

    def _sample_positions(self) -> None:
        positions, link = self.positions, self.positions.imu_link()
        if link is None or self.observer.settings.position_source == "markers":
            return
        if (time := self._time("mocap", link.stamps[-1])) is None:
            return
        for name, seen in self.newest.items():
            positions.cameras.name(seen)
            with suppress(TransformError):
                self.rows["mocap", name].extend(
                    (time, *positions.camera(None), *positions.imu(None))
                )
        self.sample_markers(time)

    def _time(self, sensor: Any, stamp_ns: int) -> float | None:
        """Return a stamp in seconds, unless it does not follow the sensor's last."""
        if self._origin_ns is None:
            self._origin_ns = stamp_ns
        time = (stamp_ns - self._origin_ns) / SECOND
        if sensor in self._times and not 0.0 < time - self._times[sensor] < MAX_STEP:
            return None
        self._times[sensor] = time
        self.delays[sensor].append(self._arrival_ns - stamp_ns)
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
            kept.append(Shot(shot.time, list(compress(shot.ids, real)), shot.rays[real]))
    return kept


def record(playback: Playback, progress: bool, longest: float = inf) -> Recording:
    """Read up to `longest` seconds of a bag, with no time offset and no correction of the gyro."""
    unset = ("_time_offset", "gyro_matrix")
    recorder = _Recorder(
        {
            name: value
            for name, value in playback.parameters.items()
            if not name.endswith(unset) or name == "pose_time_offset"
        }
    )
    for _ in playback.run(recorder, progress, recorder.watch):
        if recorder.time - recorder.rows["imu"][0] > longest if recorder.rows["imu"] else False:
            break
    recorder.sample_markers(recorder.time)
    problems = recorder.problems()
    if faults := [problems[cause].text for cause in UNIT_PROBLEMS if cause in problems]:
        raise InputError(f"the recording cannot be used: {faults[0]}")
    observer = recorder.observer
    cameras = [
        CameraRecording(
            name,
            recorder.newest[name].frame,
            _without_phantoms(shots) if "phantom_ids" in problems else shots,
            recorder.table(("mocap", name), 7),
            recorder.clock_offset(("camera", name)),
            observer.images.mounting.pose(observer.imu.frame, name, None),
        )
        for name, shots in sorted(recorder.shots.items())
    ]
    return Recording(
        recorder.table("imu", 7),
        cameras,
        {id_: np.array(track) for id_, track in recorder.markers.items() if track},
        recorder.table("field", 8),
        recorder.tilt.bias,
        recorder.clock_offset("mocap"),
        recorder,
        Counter() if "phantom_ids" in problems else recorder.duplicates(),
    )
