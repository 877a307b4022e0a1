"""Names the wrong convention when gravity and the markers cannot both be right.

The angle between gravity and a line of sight does not depend on the attitude, so it must be the
same in the IMU's frame as in the world. Each common mistake breaks that in its own way.
"""

from math import degrees, radians

from ..fusion.sightings import Sighting
from ..geometry import so3
from ..geometry.so3 import Floats, Quaternion
from .health import Health

QUAT_BODY_OPTICAL: Quaternion = (-0.5, 0.5, -0.5, 0.5)  # REP 103
SAMPLES = 12
LIMIT = radians(4.0)

CURES = (
    "the world looks Y-up (set world_up:=+y)",
    "gravity is reversed: either the world's z points down (set world_up:=-z) or the "
    "accelerometer's sign is wrong (set invert_acceleration:=true)",
    "the camera's frame looks like a body frame with x forward; set camera_frame to the optical "
    "frame, with z forward",
)
OTHERWISE = (
    "check the camera's mounting (camera_rotation_xyzw), the time offsets and the markers' "
    "positions; `so3-observer calibrate` finds the first two"
)


class ConsistencyCheck:
    def __init__(self, health: Health) -> None:
        self._health = health
        self._rows: list[list[float]] = []
        self._failures = 0

    def add(self, sightings: list[Sighting], down_imu: Floats, quat_imu_camera: Floats) -> None:
        """Take one image, with the smoothed gravity of its time."""
        # If the camera's frame is a body frame, the rays lack the turn from optical to body axes.
        turn = so3.multiply(
            so3.multiply(quat_imu_camera, QUAT_BODY_OPTICAL), so3.inverse(quat_imu_camera)
        )
        rows = []
        for _, reference, measured in sightings[:4]:
            seen = so3.angle_between(down_imu, measured)
            expected = so3.angle_between(so3.DOWN, reference)
            rows.append(
                [
                    abs(seen - expected),
                    abs(seen - so3.angle_between((0.0, -1.0, 0.0), reference)),
                    abs(seen - so3.angle_between((0.0, 0.0, 1.0), reference)),
                    abs(so3.angle_between(down_imu, so3.rotate(turn, measured)) - expected),
                ]
            )
        self._rows.append([sum(column) / len(rows) for column in zip(*rows)])
        if len(self._rows) < SAMPLES:
            return
        present, *others = (sorted(column)[SAMPLES // 2] for column in zip(*self._rows))
        self._rows.clear()
        self._failures = self._failures + 1 if present > LIMIT else 0
        if self._failures >= 2:  # The first may be from before the bias was known.
            cure = CURES[others.index(min(others))] if min(others) < present / 2.5 else OTHERWISE
            self._health.warn(
                "directions_disagree",
                f"gravity and the markers disagree by {degrees(present):.1f} degrees: {cure}",
            )
