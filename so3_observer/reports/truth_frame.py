"""Finds the rigid motion from a truth's frame to the estimate's, where they plainly differ."""

from math import degrees, radians

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import Pose
from .trace import POSITION, QUAT, SETTLE, SIGMAS, TIME, TRUE_POSITION, TRUTH, error_angles

OTHER_FRAME = (radians(10.0), 0.5)  # and m; a smaller offset may be an error, and is scored
EXPLAINED = 0.25  # of the offset, that may be left after the alignment
ATTITUDE_ARM = 0.1  # m; how much the attitudes count beside the positions
LEAST_POINTS = 10


def alignment(points: Array) -> Pose | None:
    """Return T_estimate_truth from a Trace's points, or None if the truth should stay.

    Both frames are taken as level unless they plainly are not, so that an error of tilt stays.
    """
    points = points[~np.isnan(points[:, TRUTH][:, 0])]
    settled = points[:, TIME] >= min(SETTLE, 0.5 * points[:, TIME].max(initial=0.0))
    has_heading = points[:, SIGMAS][:, 2] < OTHER_FRAME[0]
    points = points[settled & has_heading]
    if len(points) < LEAST_POINTS:
        return None
    placed = ~np.isnan(points[:, POSITION] + points[:, TRUE_POSITION]).any(axis=1)
    ours, theirs = points[placed, POSITION], points[placed, TRUE_POSITION]
    turns = batch.multiply(points[:, QUAT], batch.inverse(points[:, TRUTH]))
    profile = ATTITUDE_ARM**2 * batch.matrix(turns).mean(axis=0)
    if placed.any():
        profile += (ours - ours.mean(axis=0)).T @ (theirs - theirs.mean(axis=0)) / len(ours)
    rotation = batch.nearest_rotation(profile)
    quat = so3.from_matrix(rotation.tolist())
    if rotation[2, 2] > np.cos(OTHER_FRAME[0]):
        yaw = np.arctan2(profile[1, 0] - profile[0, 1], profile[0, 0] + profile[1, 1])
        quat = so3.exp((0.0, 0.0, float(yaw)))
    shift = np.median(ours - batch.rotate(quat, theirs), axis=0) if placed.any() else np.zeros(3)

    def offset(shift: so3.Floats, quat: so3.Floats) -> float:
        """Return the larger of the median errors, as a share of OTHER_FRAME."""
        angles = error_angles(points[:, QUAT], batch.multiply(quat, points[:, TRUTH]))
        misses = np.linalg.norm(ours - batch.rotate(quat, theirs) - shift, axis=1)
        medians = [np.median(errors) if len(errors) else 0.0 for errors in (angles, misses)]
        return float(np.divide(medians, OTHER_FRAME).max())

    pose, before = (tuple(shift.tolist()), quat), offset(so3.ZERO, so3.IDENTITY)
    return pose if before > 1.0 and offset(*pose) < min(EXPLAINED * before, 1.0) else None


def described(pose: Pose) -> str:
    shift, turn = pose[0], so3.log(pose[1])
    axis = " about z" * (abs(turn[0]) + abs(turn[1]) < 1e-9)
    return (
        f"in another frame; it was aligned by {degrees(so3.norm(turn)):.1f} deg{axis} and "
        f"{so3.norm(shift):.2f} m, which hides a constant error of that kind"
    )
