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
from .camera_pairs import Offset, offset_of
from .lens import lens_fault
from .marker_axes import fits_gravity, marker_axes_fault
from .samples import Sample, posed
from .turning import MIN_TURNS, Turning, turning
from .verdict import CALIBRATE, CLEARLY, REVIEW_STEP, Finding
from .vertical import Vertical, lone_marker_fault

QUAT_BODY_OPTICAL: Quaternion = (-0.5, 0.5, -0.5, 0.5)  # REP 103
SAMPLE_STEP = 0.15  # s between the images that are kept: long enough for a turn to show
KEPT = 80
FIRST_SAMPLES = 100  # a filter can hide a small fault, so these are examined in any case


class Diagnosis:
    """For one camera. Rays are in the IMU's frame by the mounting as it is given."""

    def __init__(self, camera: str, health: Health, marker_axes: Array) -> None:
        self.camera, self._health, self._marker_axes = camera, health, marker_axes
        self._samples: deque[Sample] = deque(maxlen=KEPT)
        self._review_time = self.time = -inf  # the second is the newest sample's
        self._last_cause = ""
        self._count = 0
        self.offset: Offset | None = None  # of its own attitudes from the estimate's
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
        if troubled and self._is_body_frame(samples, quat_imu_camera):
            return _body_frame(self.camera)
        known = posed(samples)
        if len(known) < MIN_TURNS:
            return lone_marker_fault(samples)
        self.offset = offset_of(known) if known[-1].sample.located else None
        turns, vertical = turning(samples, known), Vertical(known)
        convention = marker_axes_fault(samples[::2], self._marker_axes) if troubled else None
        is_sure = convention and "would fit too" not in convention.text
        if finding := convention if is_sure else lens_fault(known, quat_imu_camera):
            return finding
        if turns and turns.faults:
            return _gyro_or_mounting(turns, vertical, self.camera, quat_imu_camera)
        return convention or vertical.fault(mounting_is_right=bool(turns and turns.is_shown))

    def _is_body_frame(self, samples: list[Sample], quat_imu_camera: Floats) -> bool:
        """Another convention of the map could look alike, so the frame must be a likely one too."""
        up = next((item.force for item in samples if item.force), so3.UP_FORCE)
        looks_up = so3.angle_between(so3.rotate(quat_imu_camera, (0.0, 0.0, 1.0)), up) < radians(45)
        if "optical" in self.camera or not (looks_up or self.camera.endswith("link")):
            return False
        return fits_gravity(samples[::2], np.eye(3)) is False and bool(
            fits_gravity(samples[::2], np.array(so3.matrix(_to_optical(quat_imu_camera))))
        )


def _to_optical(quat_imu_camera: Floats) -> Quaternion:
    """Return the turn in the IMU's frame that puts the rays of a body frame right."""
    meant = so3.multiply(quat_imu_camera, QUAT_BODY_OPTICAL)
    return so3.multiply(meant, so3.inverse(quat_imu_camera))


def _body_frame(camera: str) -> Finding:
    return Finding(
        "camera_frame",
        f"the images' frame {camera!r} is a body frame with x forward, and not the optical one "
        "with z forward. Set camera_frame to the optical frame, or stamp the images with it; if "
        "the URDF has none, add it with rpy -1.5708 0 -1.5708",
    )


def _gyro_or_mounting(
    turns: Turning, vertical: Vertical, camera: str, quat_imu_camera: Floats
) -> Finding:
    if "stuck" in turns.faults:
        text = "the gyro is stuck: it shows none of the turning that the camera sees"
        text += "; check its wiring and its driver"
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
    if so3.distance(quat, _to_optical(quat_imu_camera)) < radians(8.0):
        return _body_frame(camera)
    text = f"the mounting of the camera {camera!r} is {angle:.0f} degrees off; {CALIBRATE}"
    if remounted > as_given / CLEARLY:
        text += (
            ". Gyro axes that are turned by as much would fit too; compare the gyro's axes with "
            "the accelerometer's in the driver"
        )
    return Finding("mounting_wrong", text)
