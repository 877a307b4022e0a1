"""Poses in plain floats."""

from collections.abc import Sequence
from math import dist, isfinite

from . import so3
from .so3 import Floats

Pose = tuple[Floats, Floats]
"""(translation, quaternion xyzw)"""

ORIGIN: Pose = (so3.ZERO, so3.IDENTITY)
UNIT_CORNERS = ((-1.0, 1.0), (1.0, 1.0), (1.0, -1.0), (-1.0, -1.0))


def compose(first: Pose, second: Pose) -> Pose:
    """Return T_a_c from T_a_b and T_b_c."""
    return so3.add(first[0], so3.rotate(first[1], second[0])), so3.multiply(first[1], second[1])


def invert(pose: Pose) -> Pose:
    quat = so3.inverse(pose[1])
    return so3.scaled(so3.rotate(quat, pose[0]), -1.0), quat


def from_matrix(rows: Sequence[Floats]) -> Pose | None:
    """Return the pose of a homogeneous matrix, or None if it holds no rotation and translation."""
    x, y, z = (row[:3] for row in rows[:3])
    position = tuple(row[3] for row in rows[:3])
    misses = (so3.norm(x) - 1.0, so3.norm(y) - 1.0, so3.dot(x, y), dist(so3.cross(x, y), z))
    if not (sum(map(abs, misses)) < 0.02 and isfinite(sum(position))):
        return None
    return position, so3.normalize(so3.from_matrix((x, y, z)))


def square_corners(pose: Pose, size: float) -> tuple[Floats, ...]:
    """Return a marker's corners, clockwise from its top left. Its x is right, and its y up."""
    centre, quat = pose
    half = 0.5 * size
    return tuple(
        so3.add(centre, so3.rotate(quat, (x * half, y * half, 0.0))) for x, y in UNIT_CORNERS
    )
