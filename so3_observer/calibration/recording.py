"""A bag's sensors as arrays, for the fit."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from scipy.ndimage import uniform_filter1d

from ..diagnosis.verdict import BEYOND_CALIBRATION
from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import Pose
from ..models.wheels import mean_twists
from ..parameters.stage_settings import ObserverSettings
from ..stages.pipeline import Pipeline
from ..storage.marker_map import Marker

OTHER_CLOCK = 0.5  # s; a stream whose delay differs from the IMU's by more has another clock
PLANAR = 0.98  # of the variance of the rate, about the vertical
WHEELS_NOISE: dict[str, Any] = {  # where they stand in for the IMU
    "gyro_noise": 0.005,  # a degree of heading in 12 s
    "gyro_scale_noise": 0.03,  # slip in a turn
    "bias_noise": 0.001,  # unequal wheels turn the base the faster, the faster it drives
    "acceleration_noise": 0.3,  # ramps and thresholds tilt the base
}


class Shot(NamedTuple):
    """One image."""

    time: float
    ids: list[int]
    rays: Array  # (markers, 5, 3): the centre, then the corners or NaN
    rows: Array  # (markers, 4): where in the readout the corners were, or NaN


@dataclass
class CameraRecording:
    """The rays allow for `camera_focal_scale`, and the values are as configured."""

    name: str
    frame: str  # in its messages
    shots: list[Shot]
    positions: Array  # rows of time, camera (3), IMU (3), variance, from the external positions
    offset: float  # s from its stamps to the IMU's
    clock_offset: float  # the same by the times of reception, if its clock is plainly another
    mounting: Pose | None  # T_imu_camera
    is_placed: bool  # whether that has a lever arm
    readout_time: float

    def offsets(self) -> tuple[float, ...]:
        return plausible_offsets(self.offset, self.clock_offset)


class Odometry(NamedTuple):
    rows: Array  # start and end by the IMU's clock, and the base's mean twist (6)
    mount: Pose  # T_imu_base

    def means(self, start: Array, end: Array) -> tuple[Array, Array]:
        """Return the mean twist of each span, and whether samples cover it."""
        return mean_twists(self.rows, start, end)


@dataclass
class Recording:
    """Times are each sensor's own stamps, in seconds from `origin_ns`."""

    origin_ns: int
    imu: Array  # rows of time, gyro (3), specific force (3)
    cameras: list[CameraRecording]
    markers: dict[int, Array]  # rows of time, position (3)
    odometry: Odometry | None
    fields: Array  # rows of time, magnetic field (3), R_imu_magnetometer (4)
    estimates: Array  # rows of time, attitude (4), position (3), the heading's sigma, where known
    bias: so3.Floats  # by the live estimate
    mocap_offset: float  # s from the positions' stamps to the IMU's, as configured
    mocap_offsets: tuple[float, ...]  # those near which it may be
    pipeline: Pipeline  # as the recording left it
    twice: Counter[int]  # how often each marker was in one picture twice
    has_wheels_as_imu: bool = False  # Then `imu` is made from the odometry, in the base's frame.

    @property
    def settings(self) -> ObserverSettings:
        settings = self.pipeline.observer.settings
        return replace(settings, **WHEELS_NOISE) if self.has_wheels_as_imu else settings

    def problem(self, cause: str) -> str:
        found = self.pipeline.problems().get(cause)
        return found.text if found else ""

    def spoiling_fault(self) -> str:
        """Return what is wrong with the rig, if a calibration would only hide it."""
        return next(filter(None, map(self.problem, BEYOND_CALIBRATION)), "")

    @property
    def is_on_a_floor(self) -> bool:
        """Whether the rig has wheels, or never tilts: it cannot be asked to turn about all axes."""
        if self.odometry or len(self.imu) < 2:
            return bool(self.odometry)
        ups = batch.unit(self.imu[:, 4:] + 1e-12)
        rates = uniform_filter1d(self.imu[:, 1:4], 25, axis=0)
        about_up = rates.dot(batch.unit(ups.mean(axis=0))).var()
        return bool(about_up > PLANAR * rates.var(axis=0).sum())

    def track(self) -> Array:
        """Return rows of time, the IMU's external position, and its stated variance."""
        rows = max((camera.positions for camera in self.cameras), key=len)
        return rows[: 0 if self.problem("position_stuck") else None, [0, 4, 5, 6, 7]]

    def known_markers(self) -> dict[int, Marker]:
        """Return those that were seen and have a position, in the world turned so that z is up."""
        return {id_: self.pipeline.positions.markers.posed(id_) for id_ in self.markers}


def plausible_offsets(given: float, by_reception: float) -> tuple[float, ...]:
    """Return the time offsets near which the true one is sought."""
    return (given,) if abs(given - by_reception) < OTHER_CLOCK else (given, by_reception)
