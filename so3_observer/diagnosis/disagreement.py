"""Finds out why the gyro, the accelerometer and the markers disagree, and claims no more.

It works from the raw samples, since a fault spoils the estimate. The markers give the camera's own
attitude, and each sensor is then held against that: first the camera model, which needs neither of
the others; then the gyro and the mounting; then the accelerometer and the world's axes.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise, permutations, product
from math import degrees, radians
from typing import NamedTuple

import numpy as np

from ..fusion.sources.views import MarkerView
from ..geometry import batch, so3
from ..geometry.alignment import wahba
from ..geometry.batch import Array
from ..geometry.resection import free_pose
from ..geometry.so3 import Floats, Quaternion
from ..health import Health

QUAT_BODY_OPTICAL: Quaternion = (-0.5, 0.5, -0.5, 0.5)  # REP 103
SAMPLE_STEP = 0.15  # s between the images that are kept: long enough for a turn to show
KEPT = 80
FIRST_SAMPLES = 100  # a filter can hide a small fault, so these are examined in any case
TRIMMED = 0.2  # of the turns, the least like the gyro's: a wrong marker spoils some attitudes
REVIEW_STEP = 3.0  # s
LEAST_SAMPLES = 20
MAX_POINTS = 32
MAX_MODEL_ERROR = 0.06  # of the angles between markers; a tape measure does better
LEAST_TURNING = 0.04  # rad/s about an axis, for that axis to be judged
MAX_MISFIT = 0.35  # of the turning, that a cause may leave unexplained
NOTICEABLY, CLEARLY = 1.4, 2.0  # times less misfit: to say that something is wrong, and what
MAX_SCALE_ERROR = 0.05
NOISE_SIGMAS = 2.0  # standard errors of a fitted scale, that are put down to noise
MAX_ANGLE = radians(4.0)  # of the mounting, and between gravity and the markers
GRAVITY_SPAN = 7  # samples, about a second, over which the rig's own acceleration averages out

Finding = tuple[str, str]
"""(cause, text)"""

CALIBRATE = "`so3-observer calibrate` finds it"
REVERSED = (
    "gravity is reversed: either the world's z points down (set world_up:=-z) or the "
    "accelerometer's sign is wrong (set invert_acceleration:=true)"
)
CANDIDATES = (
    "the motion does not single out one cause. It may be the camera's mounting, a time offset, the "
    "markers' positions, the world's up axis or the IMU's axes; wave the rig about all three axes "
    "with two markers in view, and run `so3-observer check`"
)


@dataclass
class Sample:
    time: float
    views: Sequence[MarkerView]
    located: bool  # whether the views' points are measured from the camera
    rate: Floats | None  # the gyro's mean since the last sample, with its bias
    force: Floats | None
    quat_guess: Floats

    @cached_property
    def angle_ratios(self) -> list[tuple[tuple[int, int], float]]:
        """For pairs of markers: their ids, and the angle between them as seen over the true one."""
        return [
            ((first.id, second.id), so3.angle_between(first.ray, second.ray) / expected)
            for first, second in combinations(sorted(self.views)[:4] if self.located else (), 2)
            if (expected := so3.angle_between(first.point, second.point)) > radians(5.0)
        ]


class Diagnosis:
    """For one camera. Rays are in the IMU's frame by the mounting as it is given."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._samples: deque[Sample] = deque(maxlen=KEPT)
        self._attitudes: dict[float, Quaternion | None] = {}
        self._review_time = -np.inf
        self._last_cause = ""
        self._count = 0
        self.time = -np.inf  # of the newest sample

    def add(self, sample: Sample, troubled: bool, quat_imu_camera: Floats) -> None:
        """Keep a sample, and now and then look for a fault: at first, or if the filter is
        `troubled`.
        """
        samples, attitudes = self._samples, self._attitudes
        if len(samples) == KEPT:
            attitudes.pop(samples[0].time, None)
        samples.append(sample)
        self.time = sample.time
        self._count += 1
        if not (troubled or self._count <= FIRST_SAMPLES):
            self._last_cause = ""
            return
        # An attitude may take a millisecond, so those that are missing are made up two at a time.
        for item in [item for item in samples if item.time not in attitudes][-2:]:
            attitudes[item.time] = _attitude(item)
        if len(samples) < LEAST_SAMPLES or abs(sample.time - self._review_time) < REVIEW_STEP:
            return
        self._review_time = sample.time
        finding = self._explain(quat_imu_camera)
        # A glitch passes, and a fault is found twice in a row.
        if finding and finding[0] == self._last_cause:
            self._health.warn(*finding)
        self._last_cause = finding[0] if finding else ""

    def _explain(self, quat_imu_camera: Floats) -> Finding | None:
        samples = list(self._samples)
        if finding := _camera_model(samples):
            return finding
        posed = [(item, quat) for item in samples if (quat := self._attitudes.get(item.time))]
        if len(posed) < LEAST_SAMPLES:
            return _lone_markers(samples)
        gravity = _Gravity(posed)
        turning = _turning(samples, self._attitudes)
        if turning and turning.is_off:
            return _gyro_or_mounting(turning, gravity, quat_imu_camera)
        return gravity.finding(mounting_is_right=turning is not None)


def _attitude(sample: Sample) -> Quaternion | None:
    """Return the IMU's attitude by the camera alone."""
    points = [point for view in sample.views for point in view.corner_points or [view.point]]
    rays = [ray for view in sample.views for ray in view.corner_rays or [view.ray]]
    if sample.located and len(points) >= 2:
        return wahba([(so3.unit(point), ray, 1.0) for point, ray in zip(points, rays)])
    if sample.located or len(points) < 4:
        return None
    return free_pose(
        np.array(points[:MAX_POINTS]), np.array(rays[:MAX_POINTS]), sample.quat_guess
    ).quat_xyzw


def _camera_model(samples: list[Sample]) -> Finding | None:
    """The angle between two markers depends on no attitude and no mounting."""
    ratios: dict[tuple[int, int], list[float]] = {}
    for sample in samples:
        for ids, ratio in sample.angle_ratios:
            ratios.setdefault(ids, []).append(ratio)
    medians = [float(np.median(values)) for values in ratios.values() if len(values) > 5]
    apart = min(medians, default=1.0) > 1.0 + MAX_MODEL_ERROR
    if not (apart or max(medians, default=1.0) < 1.0 - MAX_MODEL_ERROR):
        return None
    return "camera_model", (
        f"the camera sees the markers {np.median(medians):.2f} times as far apart as they are: "
        "either its intrinsics do not belong to these pictures, or the positions are wrong"
    )


class _Turning(NamedTuple):
    """The gyro's rates as `matrix` times the camera's."""

    matrix: Array
    rotation: Array  # the turn that explains them best
    scale: float  # of the gyro, if that is all that is wrong
    misfits: dict[str, float]  # of each explanation, as a share of the turning
    excess: float  # by how much a rate is off, as a share of it, beyond what noise may do

    @property
    def is_off(self) -> bool:
        angle = so3.distance(so3.from_matrix(self.rotation.tolist()), so3.IDENTITY)
        large = angle > MAX_ANGLE or self.excess > MAX_SCALE_ERROR
        clear = self.misfits["none"] > NOTICEABLY * self.misfits["any"]
        return clear and (large or np.linalg.det(self.matrix) < 0.0)


def _turning(samples: list[Sample], attitudes: dict[float, Quaternion | None]) -> _Turning | None:
    """Return None if the motion is too slight, or if no matrix explains it."""
    rows = []
    for before, after in pairwise(samples):
        start, end = attitudes.get(before.time), attitudes.get(after.time)
        if start and end and after.rate:
            turn = so3.log(so3.multiply(so3.inverse(start), end))
            rows.append((*so3.scaled(turn, 1.0 / (after.time - before.time)), *after.rate))
    if len(rows) < LEAST_SAMPLES:
        return None
    table = np.array(rows)
    for _ in range(2):
        centred = np.array(rows) - table.mean(axis=0)
        matrix = np.linalg.lstsq(
            table[:, 3:] - table[:, 3:].mean(axis=0), table[:, :3], rcond=None
        )[0]
        misses = np.linalg.norm(centred[:, 3:] @ matrix - centred[:, :3], axis=1)
        table = np.array(rows)[misses <= np.quantile(misses, 1.0 - TRIMMED)]
    seen, measured = np.hsplit(table - table.mean(axis=0), 2)
    _, amounts, axes = np.linalg.svd(seen, full_matrices=False)  # how much it turned, about which
    if amounts[1] < LEAST_TURNING * len(rows) ** 0.5:
        return None
    rotation = batch.nearest_rotation(measured.T @ seen)
    turned = seen @ rotation.T
    scale = float(np.sum(turned * measured) / np.sum(turned * turned))
    # About an axis that hardly turned, the matrix stays near that rotation.
    ridge = 0.1 * LEAST_TURNING**2 * len(rows)
    matrix = (measured.T @ seen + ridge * scale * rotation) @ np.linalg.inv(
        seen.T @ seen + ridge * np.eye(3)
    )
    size = max(np.linalg.norm(seen), np.linalg.norm(measured))
    explanations = {
        "none": seen,
        "scale": seen * np.sum(seen * measured) / np.sum(seen * seen),
        "rotation": turned,
        "any": seen @ matrix.T,
    }
    misfits = {
        name: np.linalg.norm(rates - measured) / size for name, rates in explanations.items()
    }
    # The noise is the camera's, so its rates are fitted to the gyro's and not the other way round.
    gain = float(np.sum(measured * measured) / (np.sum(turned * measured) + 1e-12))
    # The less the rig turned about an axis, the more of the matrix along it is noise.
    noise = misfits["any"] * size / (len(seen) - 4) ** 0.5
    errors = np.linalg.norm((matrix - rotation) @ axes.T, axis=0)
    excess = float(np.max(errors - NOISE_SIGMAS * noise / (amounts + 1e-12)))
    if misfits["any"] >= MAX_MISFIT:
        return None
    return _Turning(matrix, rotation, gain, misfits, excess)


class _Gravity:
    """The accelerometer against the camera's attitudes, under each way to get it wrong."""

    def __init__(self, posed: list[tuple[Sample, Quaternion]]) -> None:
        rows = [(*quat, *item.force) for item, quat in posed if item.force]
        table = np.reshape(rows, (-1, 7))
        self._rotations, self._forces = batch.matrix(table[:, :4]), table[:, 4:]
        self.usable = len(rows) >= 2 * GRAVITY_SPAN

    def misfit(self, axes: Array, up: Floats = (0.0, 0.0, 1.0)) -> float:
        """Return the median angle from `up` of the smoothed force, turned by `axes` first."""
        return self._misfits(axes[None], up)[0]

    def _misfits(self, each_axes: Array, up: Floats = (0.0, 0.0, 1.0)) -> list[float]:
        if not self.usable:
            return [0.0] * len(each_axes)
        forces = (each_axes @ self._forces.T).transpose(2, 1, 0)  # by sample, axis and `axes`
        sums = np.cumsum((self._rotations @ forces).transpose(0, 2, 1), axis=0)
        ups = batch.unit(sums[GRAVITY_SPAN:] - sums[:-GRAVITY_SPAN] + 1e-12)
        return np.median(np.arccos(np.clip(ups @ up, -1.0, 1.0)), axis=0).tolist()

    def finding(self, mounting_is_right: bool) -> Finding | None:
        present = self.misfit(np.eye(3))
        if present < MAX_ANGLE:
            return None
        worlds = {
            "the world looks Y-up (set world_up:=+y)": self.misfit(np.eye(3), (0.0, 1.0, 0.0)),
            REVERSED: self.misfit(-np.eye(3)),
        }
        misfits = self._misfits(WRONG_AXES)
        axes = _axes_text(WRONG_AXES[np.argmin(misfits)])
        swapped = f"the accelerometer's axes are wrong: its x, y, z should be its {axes}"
        best, second, *_ = sorted(
            (misfit, cure) for cure, misfit in {**worlds, swapped: min(misfits)}.items()
        )
        if best[0] > present / CLEARLY and present < 3.0 * MAX_ANGLE:
            return None  # Lively motion leaves as much.
        earned = mounting_is_right and best[0] < present / CLEARLY
        cure = best[1] if second[0] > 1.3 * best[0] else f"{best[1]}, or {second[1]}"
        return "directions_disagree", (
            f"gravity and the markers disagree by {degrees(present):.1f} degrees: "
            f"{cure if earned else CANDIDATES}"
        )


def _gyro_or_mounting(turning: _Turning, gravity: _Gravity, quat_imu_camera: Floats) -> Finding:
    misfits, fits = turning.misfits, 1.3 * turning.misfits["any"] + 0.01
    if misfits["scale"] < fits and turning.matrix.trace() > -0.3:
        scale = turning.matrix.trace() / 3.0
        if abs(scale) < 0.1:
            return (
                "imu_stuck",
                "the gyro is stuck: it shows none of the turning that the camera sees",
            )
        return "gyro_scale", (
            f"the gyro's scale is wrong: it reads {turning.scale:.2f} times the rate that the "
            f"camera sees. Check its range in the driver; else {CALIBRATE}"
        )
    rows = np.round(turning.matrix, 2) + 0.0
    axes = (
        "gyro_axes",
        (
            f"the gyro's axes or their scales are wrong: it reads {rows.tolist()} times the rate "
            f"that the camera sees. Mend the driver; else {CALIBRATE}"
        ),
    )
    if misfits["rotation"] > fits:
        return axes
    # A turned gyro looks like a turned camera. Gravity sides with one, if the turn tilts it.
    as_given, remounted = gravity.misfit(np.eye(3)), gravity.misfit(turning.rotation.T)
    if as_given < remounted / CLEARLY:
        return axes
    quat = so3.from_matrix(turning.rotation.tolist())
    angle = degrees(so3.distance(quat, so3.IDENTITY))
    text = f"the camera's mounting is {angle:.0f} degrees off; {CALIBRATE}"
    meant = so3.multiply(quat_imu_camera, QUAT_BODY_OPTICAL)
    if so3.distance(so3.multiply(quat, quat_imu_camera), meant) < 2.0 * MAX_ANGLE:
        text += (
            ". The camera's frame looks like a body frame with x forward; camera_frame must be the "
            "optical one, with z forward"
        )
    if remounted > as_given / CLEARLY:
        text += ". Gyro axes that are turned by as much would fit too"
    return "mounting_wrong", text


def _lone_markers(samples: list[Sample]) -> Finding | None:
    """With one marker at a time, only its angle from gravity can be compared."""
    misses = [
        so3.angle_between(item.force, view.ray) - so3.angle_between(so3.UP_FORCE, view.point)
        for item in samples
        for view in item.views[:1]
        if item.located and item.force
    ]
    if len(misses) < LEAST_SAMPLES or (miss := abs(float(np.median(misses)))) < 2.0 * MAX_ANGLE:
        return None
    return "directions_disagree", (
        f"gravity and the markers disagree by {degrees(miss):.1f} degrees: {CANDIDATES}"
    )


def _axes_text(matrix: Array) -> str:
    return ", ".join(f"{'-' * int(row.sum() < 0)}{'xyz'[np.abs(row).argmax()]}" for row in matrix)


SIGNED_PERMUTATIONS = [
    np.eye(3)[list(order)] * signs
    for order in permutations(range(3))
    for signs in product((1.0, -1.0), repeat=3)
]
WRONG_AXES = np.array([axes for axes in SIGNED_PERMUTATIONS if axes.trace() > -3.0])  # not REVERSED
