"""An attitude straight from directions, for starting and for starting again."""

from math import radians

import numpy as np

from . import so3
from .so3 import Floats, Quaternion

Direction = tuple[Floats, Floats, float]
"""(reference in the world frame, measurement in the body frame, weight)"""

Pair = tuple[Floats, Floats]
"""(reference, measurement), both of unit length"""

GRAVITY_TOLERANCE = radians(30.0)  # the accelerometer of a moving body is only a rough guide
MIN_SEPARATION = radians(3.0)  # closer directions do not fix the turn about them
MAX_HYPOTHESES = 8
GRAVITY_WEIGHT = 0.01  # beside a marker's 1: it is ten times as noisy


def wahba(directions: list[Direction]) -> Quaternion:
    """Return the rotation that brings the measurements nearest their references."""
    rows = np.array([(*so3.scaled(s, weight), *measured) for s, measured, weight in directions])
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rows[:, :3].T.dot(rows[:, 3:]).tolist()
    # Davenport's method: the agreement of a quaternion q is q^T K q, and eigh reads K's lower half.
    K = (
        (xx - yy - zz, 0.0, 0.0, 0.0),
        (xy + yx, yy - xx - zz, 0.0, 0.0),
        (xz + zx, yz + zy, zz - xx - yy, 0.0),
        (zy - yz, xz - zx, yx - xy, xx + yy + zz),
    )
    x, y, z, w = quat = np.linalg.eigh(K)[1][:, -1].tolist()
    return (x, y, z, w) if max(quat, key=abs) > 0.0 else (-x, -y, -z, -w)


def agreeing(quat_xyzw: Floats, pairs: list[Pair], tolerance: float) -> list[Pair]:
    """Return the pairs that the rotation brings within `tolerance` radians of each other."""
    return [
        (reference, measured)
        for reference, measured in pairs
        if so3.angle_between(reference, so3.rotate(quat_xyzw, measured)) < tolerance
    ]


def consensus(
    markers: list[list[Pair]], gravity: Pair | None, tolerance: float
) -> tuple[Quaternion, int]:
    """Return the rotation that most markers agree with, and how many do.

    A marker has the direction of its centre, and may have a second one across its face. Each
    hypothesis comes from one marker with gravity or with itself, or from two markers. Gravity has
    a veto, since two swapped markers fit each other perfectly upside down.
    """
    centres = [pairs[0] for pairs in markers]
    few = centres[:MAX_HYPOTHESES]
    hypotheses = [(pairs[0], pairs[1]) for pairs in markers[:MAX_HYPOTHESES] if len(pairs) > 1]
    hypotheses += [(centre, gravity) for centre in few] if gravity else []
    hypotheses += [(few[index - 1], few[index]) for index in range(len(few))]
    best: tuple[Quaternion, list[Pair]] = (so3.IDENTITY, [])
    for first, second in hypotheses:
        if so3.norm(so3.cross(first[0], second[0])) < MIN_SEPARATION:
            continue
        quat = wahba([(*first, 1.0), (*second, 1.0)])
        inliers = agreeing(quat, centres, tolerance)
        vetoed = gravity is not None and not agreeing(quat, [gravity], GRAVITY_TOLERANCE)
        if len(inliers) > len(best[1]) and not vetoed:
            best = (quat, inliers)
    quat, inliers = best
    if len(inliers) >= 2:
        directions = [(*pair, 1.0) for pair in inliers]
        quat = wahba([*directions, (*gravity, GRAVITY_WEIGHT)] if gravity else directions)
    return quat, len(inliers)
