"""A bag's IMU, positions and lines of sight as arrays, cleaned by the stages, for calibration."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from ..bags.playback import Playback
from ..errors import InputError
from ..fusion.attitude_filter import AttitudeFilter
from ..geometry.batch import Array
from ..geometry.so3 import GRAVITY, Floats, scaled
from ..reports.summary import why_nothing
from ..sensors.messages import SECOND, Directions, Estimate, ImuSample, Transform
from ..sensors.transforms import TransformError
from ..stages.pipeline import Pipeline

MAX_DURATION = 300.0  # s
MIN_SIGHTINGS = 30
CLOCK_OFFSETS = ("imu_time_offset", "camera_time_offset", "mocap_time_offset")
UNIT_PROBLEMS = ("gyro_unit", "acceleration_unit", "gravity_removed", "position_unit")


@dataclass
class Recording:
    """Times are each sensor's own stamps, in seconds from the first IMU sample."""

    imu: Array  # rows of time, gyro (3), specific force (3)
    positions: Array  # rows of time, camera (3), IMU (3)
    sightings: Array  # rows of time, id, ray (3)
    markers: dict[int, Array]  # rows of time, position (3)
    bias: Floats  # as gravity alone shows it
    clock_offsets: tuple[float, float]  # camera and mocap, if their clocks are plainly different
    quat_imu_camera: Floats | None  # as configured


class _Recorder(Pipeline):
    def __init__(self, parameters: Mapping[str, Any]) -> None:
        super().__init__(parameters)
        self.tilt = AttitudeFilter()
        self.origin_ns: int | None = None
        self.arrival_ns = 0
        self.delays: dict[str, list[int]] = defaultdict(list)
        self.rows: dict[str, list[tuple[float, ...]]] = defaultdict(list)
        self.markers: dict[int, list[tuple[float, ...]]] = {}
        self.newest: Directions | None = None

    def watch(self, _topic: str, arrival_ns: int, _message: Any) -> None:
        self.arrival_ns = arrival_ns

    def add_imu(self, sample: ImuSample) -> Estimate | None:
        estimate = super().add_imu(sample)
        if estimate and estimate.acceleration:
            if self.origin_ns is None:
                self.origin_ns = estimate.stamp_ns
            if (time := self._time("imu", estimate.stamp_ns)) is not None:
                self.rows["imu"].append((time, *estimate.gyro, *estimate.acceleration))
                self.tilt.update_gravity(time, scaled(estimate.acceleration, -1.0 / GRAVITY))
                self.tilt.update_gyro(time, estimate.gyro)
        return estimate

    def add_sightings(self, sightings: Directions | None) -> None:
        super().add_sightings(sightings)
        if sightings and (time := self._time("camera", sightings.stamp_ns)) is not None:
            self.newest = sightings
            for id_, ray in sightings.vectors.items():
                self.rows["camera"].append((time, id_, *ray))
                self.markers.setdefault(id_, [])

    def add_transforms(self, transforms: list[Transform], static: bool = False) -> None:
        super().add_transforms(transforms, static)
        self._sample_positions()

    def add_pose(self, pose: Transform, marker_id: int | None = None) -> None:
        super().add_pose(pose, marker_id)
        self._sample_positions()

    def _sample_positions(self) -> None:
        positions, link = self.positions, self.positions.imu_link()
        if link is None or (time := self._time("mocap", link.stamps[-1])) is None:
            return
        with suppress(TransformError):
            self.rows["mocap"].append((time, *positions.camera(None), *positions.imu(None)))
        for id_, track in self.markers.items():
            with suppress(TransformError):
                point = positions.marker(id_, None)
                if not track or track[-1][1:] != point:
                    track.append((time, *point))

    def _time(self, sensor: str, stamp_ns: int) -> float | None:
        """Return a stamp in seconds, unless it does not follow the sensor's last."""
        if self.origin_ns is None:
            return None
        time, rows = (stamp_ns - self.origin_ns) / SECOND, self.rows[sensor]
        if rows and not 0.0 < time - rows[-1][0] < MAX_DURATION:
            return None
        self.delays[sensor].append(self.arrival_ns - stamp_ns)
        return time


def record(playback: Playback, progress: bool) -> Recording:
    """Read up to MAX_DURATION of a bag, with every time offset at zero."""
    recorder = _Recorder(playback.parameters | dict.fromkeys(CLOCK_OFFSETS, 0.0))
    for _ in playback.run(recorder, progress, recorder.watch):
        if recorder.tilt.time > MAX_DURATION:
            break
    rows, problems = recorder.rows, recorder.problems()
    if len(rows["imu"]) < 2:
        raise InputError(
            why_nothing(recorder, ["calibration needs the gyro and the accelerometer"])
        )
    if faults := [problems[cause].text for cause in UNIT_PROBLEMS if cause in problems]:
        raise InputError(f"cannot calibrate: {faults[0]}")
    markers = {id_: np.array(track) for id_, track in recorder.markers.items() if track}
    sightings = [row for row in rows["camera"] if row[1] in markers]
    if len(sightings) < MIN_SIGHTINGS or len(rows["mocap"]) < 10 or recorder.newest is None:
        raise InputError(
            f"cannot calibrate: it takes the moving rig's positions and {MIN_SIGHTINGS} sightings "
            f"of known markers; there are {len(rows['mocap'])} and {len(sightings)}. "
            "`so3-observer check` says what is missing"
        )
    delays = {sensor: median(values) / SECOND for sensor, values in recorder.delays.items()}
    camera, mocap = (delays[sensor] - delays["imu"] for sensor in ("camera", "mocap"))
    return Recording(
        np.array(rows["imu"]),
        np.array(rows["mocap"]),
        np.array(sightings),
        markers,
        recorder.tilt.bias,
        (camera * (abs(camera) > 0.5), mocap * (abs(mocap) > 0.5)),
        recorder.observer.mounting.rotation(recorder.observer.imu.frame, recorder.newest),
    )
