"""A surveyed map's frame, and its markers' sigmas."""

from math import radians

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from .fit import Fit
from .single_poses import inverted

UPRIGHT = radians(45.0)  # a marker's x axis nearer to the vertical gives no heading
TURN_ARM = 0.1  # m; how much a marker's orientation counts in aligning a map


def level_frame(origin: Array, up: so3.Floats) -> Array:
    """Return T_new_old: z is up, and x lies along the origin marker's x, as far as it can."""
    along = (
        origin[:3, 0] if so3.norm(np.cross(origin[:3, 0], up)) > np.sin(UPRIGHT) else origin[:3, 1]
    )
    y = batch.unit(np.cross(up, along))
    pose = origin.copy()
    pose[:3, :3] = np.column_stack([np.cross(y, up), y, up])
    return inverted(pose)


def marker_sigmas(fit: Fit, scale_sigma: float = 0.0) -> tuple[Array, Array]:
    """Return those of the positions and of the orientations, each along its worst axis.

    A map in a frame of its own may be moved as a whole, so that part of the error is taken out.
    `scale_sigma` is that of the markers' size, where it alone gives the scale.
    """
    shifts, turns = fit.errors["marker.position"], fit.errors["marker.attitude"]
    points, kept = fit.state["marker.position"], np.isin(fit.ids, list(fit.task.known))
    if scale_sigma:
        scales = scale_sigma * np.random.default_rng(1).choice((-1.0, 1.0), (len(shifts), 1, 1))
        arms = points - points[kept.argmax()]
        shifts = shifts + (scales - fit.errors["size"]) * arms
    if not (fit.task.known or fit.positions):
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
