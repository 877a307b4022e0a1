"""Finds out why the gyro, the accelerometer and the markers disagree, and claims no more.

It works from the raw samples, since a fault spoils the estimate. The markers give the camera's own
attitude with its noise, and each part is held against that, in the order in which they depend on
each other: the map's convention and the lens; the gyro and the mounting; the accelerometer and the
world's axes.
"""

from collections import deque
from math import degrees, inf, radians

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion
from ..health import Health
from .lens import lens_fault
from .marker_axes import marker_axes_fault
from .samples import Sample, posed
from .turning import MIN_TURNS, Turning, turning
from .verdict import CALIBRATE, CLEARLY, Finding
from .vertical import Vertical, lone_marker_fault

QUAT_BODY_OPTICAL: Quaternion = (-0.5, 0.5, -0.5, 0.5)  # REP 103
SAMPLE_STEP = 0.15  # s between the images that are kept: long enough for a turn to show
KEPT = 80
FIRST_SAMPLES = 100  # a filter can hide a small fault, so these are examined in any case
REVIEW_STEP = 3.0  # s


class Diagnosis:
    """For one camera. Rays are in the IMU's frame by the mounting as it is given."""

    def __init__(self, health: Health, marker_axes: Array) -> None:
        self._health, self._marker_axes = health, marker_axes
        self._samples: deque[Sample] = deque(maxlen=KEPT)
        self._review_time = self.time = -inf  # the second is the newest sample's
        self._last_cause = ""
        self._count = 0
        self.corners_refuted = False  # whether the map has its markers' axes in another convention

    def add(self, sample: Sample, troubled: bool, quat_imu_camera: Floats) -> None:
        """Keep a sample. At first, and while the filter is `troubled`, look for a fault."""
        samples = self._samples
        samples.append(sample)
        self.time = sample.time
        self._count += 1
        if not (troubled or self._count <= FIRST_SAMPLES):
            self._last_cause = ""
            return
        for item in [item for item in samples if not item.is_solved][-2:]:
            item.pose  # noqa: B018 (It is slow, so those that are missing are made two at a time.)
        if len(samples) < MIN_TURNS or abs(sample.time - self._review_time) < REVIEW_STEP:
            return
        self._review_time = sample.time
        finding = self._explain(troubled, quat_imu_camera)
        # A glitch passes, and a fault is found twice in a row.
        if finding and finding.cause == self._last_cause:
            self._health.warn(*finding)
            if finding.cause == "marker_axes":
                self.corners_refuted = True
                samples.clear()
        self._last_cause = finding.cause if finding else ""

    def _explain(self, troubled: bool, quat_imu_camera: Floats) -> Finding | None:
        samples = list(self._samples)
        known = posed(samples)
        if len(known) < MIN_TURNS:
            return lone_marker_fault(samples)
        turns, vertical = turning(samples, known), Vertical(known)
        convention = marker_axes_fault(samples[::2], self._marker_axes) if troubled else None
        is_sure = convention and "would fit too" not in convention.text
        if finding := convention if is_sure else lens_fault(known, quat_imu_camera):
            return finding
        if turns and turns.faults:
            return _gyro_or_mounting(turns, vertical, quat_imu_camera)
        return convention or vertical.fault(mounting_is_right=bool(turns and turns.is_shown))


def _gyro_or_mounting(turns: Turning, vertical: Vertical, quat_imu_camera: Floats) -> Finding:
    if "stuck" in turns.faults:
        text = "the gyro is stuck: it shows none of the turning that the camera sees"
        return Finding("imu_stuck", text)
    if "scale" in turns.faults and turns.scale > 0.0:
        return Finding(
            "gyro_scale",
            f"the gyro's scale is wrong: it reads {1.0 / turns.scale:.2f} times the rate that the "
            f"camera sees. Check its range in the driver; else {CALIBRATE}",
        )
    rows = np.round(np.linalg.pinv(turns.matrix, 0.01), 2) + 0.0
    axes = Finding(
        "gyro_axes",
        f"the gyro's axes or their scales are wrong: it reads {rows.tolist()} times the rate that "
        f"the camera sees. Mend the driver; else {CALIBRATE}",
    )
    # A turned gyro looks like a turned camera. Gravity sides with one, if the turn tilts it.
    as_given, remounted = vertical.misfit(np.eye(3)), vertical.misfit(turns.rotation)
    if "rotation" not in turns.faults or as_given + vertical.noise < remounted / CLEARLY:
        return axes
    quat = so3.from_matrix(turns.rotation.T.tolist())
    angle = degrees(so3.distance(quat, so3.IDENTITY))
    text = f"the camera's mounting is {angle:.0f} degrees off; {CALIBRATE}"
    meant = so3.multiply(quat_imu_camera, QUAT_BODY_OPTICAL)
    if so3.distance(so3.multiply(quat, quat_imu_camera), meant) < radians(8.0):
        text += (
            ". The camera's frame looks like a body frame with x forward; camera_frame must be the "
            "optical one, with z forward"
        )
    if remounted > as_given / CLEARLY:
        text += (
            ". Gyro axes that are turned by as much would fit too; a recording that tilts the rig "
            "every way tells them apart"
        )
    return Finding("mounting_wrong", text)
