"""A surveyed map's frame, its scale by a stereo pair, and its markers' sigmas."""

from math import dist, radians

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from .fit import Fit
from .least_squares import sigmas
from .single_poses import inverted

LEAST_BASELINE = 0.04  # m
MAX_SCALE_SIGMA = 0.002
UPRIGHT = radians(45.0)  # a marker's x axis nearer to the vertical gives no heading
TURN_ARM = 0.1  # m; how much a marker's orientation counts in aligning a map


def stereo_scale(fit: Fit) -> float | None:
    """Return the true distance between two cameras over the surveyed one, if that is well known.

    It is a better ruler than a marker, whose edges a detector finds a fraction of a pixel inside.
    """
    given = [camera.mounting[0] for camera in fit.recording.cameras[:2] if camera.mounting]
    if len(given) < 2 or dist(*given) < LEAST_BASELINE:
        return None
    baseline = np.subtract(*fit.state["camera.lever_arm"][:2])
    draws = fit.errors["camera.lever_arm"]
    length = so3.norm(baseline) + 1e-9
    sigma = sigmas((draws[:, 0] - draws[:, 1]) @ baseline) / length**2
    size_sigma = sigmas(fit.errors["size"])[0, 0]
    return dist(*given) / length if sigma < np.hypot(MAX_SCALE_SIGMA, size_sigma) else None


def level_frame(origin: Array, up: so3.Floats) -> Array:
    """Return T_new_old: z is up, and x lies along the origin marker's x, as far as it can."""
    along = (
        origin[:3, 0] if so3.norm(np.cross(origin[:3, 0], up)) > np.sin(UPRIGHT) else origin[:3, 1]
    )
    y = batch.unit(np.cross(up, along))
    pose = origin.copy()
    pose[:3, :3] = np.column_stack([np.cross(y, up), y, up])
    return inverted(pose)


def marker_sigmas(fit: Fit) -> tuple[Array, Array]:
    """Return those of the positions and of the orientations, each along its worst axis.

    A map in a frame of its own may be moved as a whole, so that part of the error is taken out.
    """
    shifts, turns = fit.errors["marker.position"], fit.errors["marker.attitude"]
    if not (fit.task.known or fit.positions):
        points = fit.state["marker.position"]
        rigid = np.zeros((len(points), 6, 6))
        rigid[:, :3, :3], rigid[:, :3, 3:] = np.eye(3), -batch.hat(points - points.mean(axis=0))
        rigid[:, 3:, 3:] = TURN_ARM * np.eye(3)
        both = np.concatenate([shifts, TURN_ARM * turns], axis=2).reshape(len(shifts), -1)
        design = rigid.reshape(-1, 6)
        both = (both - both @ np.linalg.pinv(design).T @ design.T).reshape(len(shifts), -1, 6)
        shifts, turns = both[..., :3], both[..., 3:] / TURN_ARM
    position, angle = (
        np.linalg.norm(draws.swapaxes(0, 1), 2, axis=(1, 2)) / len(draws) ** 0.5
        for draws in (shifts, turns)
    )
    return position, angle
