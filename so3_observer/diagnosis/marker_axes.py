"""Whether the map gives its markers other axes than ours, as other tools' maps do."""

from collections.abc import Sequence
from itertools import pairwise
from math import radians

import numpy as np

from ..fusion.aiding.markers.views import MarkerView
from ..geometry import batch
from ..geometry.batch import Array
from .samples import Sample
from .verdict import CLEARLY, SIGNED_PERMUTATIONS, Finding, axes_text

TURNS = SIGNED_PERMUTATIONS[np.linalg.det(SIGNED_PERMUTATIONS) > 0.0]
MIN_VOTES = 15
MAX_MISFIT = radians(25.0)  # a small marker's own attitude is no better


def marker_axes_fault(samples: Sequence[Sample], given: Array) -> Finding | None:
    """Hold each marker's own axes against gravity, and against the direction to its neighbour.

    Neighbours tell the turn whatever the other sensors do. `given` is `marker_axes` as a matrix.
    """
    by_neighbours, by_gravity = [], []
    for sample in samples:
        views = [view for view in sample.views if view.corner_rays and not sample.located][:3]
        shapes = [_shape(view) for view in views]
        for view, (axes, _) in zip(views, shapes):
            if sample.force:
                by_gravity.append(_misfits(view, axes, sample.force, (0.0, 0.0, 1.0)))
        for (view, (axes, place)), (other, (_, beyond)) in pairwise(zip(views, shapes)):
            by_neighbours.append(
                _misfits(view, axes, beyond - place, np.subtract(other.point, view.point))
            )
    sure = len(by_neighbours) >= MIN_VOTES
    if len(by_gravity) < MIN_VOTES:
        return None
    misfits = np.median(by_gravity, axis=0)
    if sure:
        near = np.median(by_neighbours, axis=0)
        if near[0] < CLEARLY * near.min() + 0.5 * MAX_MISFIT:
            return None
        misfits = np.maximum(misfits, near)
    if misfits.min() > MAX_MISFIT or misfits[0] < CLEARLY * MAX_MISFIT:
        return None
    fitting = TURNS[misfits < misfits.min() + 0.5 * MAX_MISFIT]
    # Of turns that fit alike, the one that keeps the marker's face is the likeliest.
    turn = max(fitting, key=lambda item: item[2, 2])
    setting = axes_text(turn.T @ given).replace(" ", "")
    angle = {3.0: 0, 1.0: 90, 0.0: 120, -1.0: 180}[float(turn.trace())]
    text = (
        f"the map's marker orientations are in another convention, turned by {angle} degrees from "
        f"ours (x right, y up, z out of the face): set marker_axes:={setting}. Until then only the "
        "markers' centres are used"
    )
    if not sure:
        text += (
            ". Another world_up, or a turned camera, would fit too; a recording with two markers "
            "in one picture tells them apart"
        )
    return Finding("marker_axes", text)


def fits_gravity(samples: Sequence[Sample], rotation: Array) -> bool | None:
    """Return whether the markers hang as the map says, once the camera is turned by `rotation`."""
    misfits = [
        _misfits(view, rotation @ _shape(view)[0], sample.force, (0.0, 0.0, 1.0))[0]
        for sample in samples
        for view in sample.views[:1]
        if view.corner_rays and sample.force and not sample.located
    ]
    return bool(np.median(misfits) < MAX_MISFIT) if len(misfits) >= MIN_VOTES else None


def _shape(view: MarkerView) -> tuple[Array, Array]:
    """Return a marker's axes as columns and its centre, IMU frame, from its corners alone."""
    rays = np.array(view.corner_rays)
    # The diagonals of a parallelogram share their middle, which gives the corners' distances.
    depths = np.abs(np.linalg.svd(rays.T * (1.0, -1.0, 1.0, -1.0))[2][3])
    corners = rays * depths[:, None]
    axes, size = _axes(corners)
    return axes, corners.mean(axis=0) * _axes(np.array(view.corner_points))[1] / size


def _axes(corners: Array) -> tuple[Array, float]:
    a, b, c, d = corners
    right, up = b + c - a - d, a + b - c - d
    size = float(np.linalg.norm(right) + np.linalg.norm(up)) + 1e-12
    return batch.nearest_rotation(np.column_stack([right, up, np.cross(right, up) / size])), size


def _misfits(view: MarkerView, axes: Array, in_imu: Array, in_world: Array) -> Array:
    """Return, for each of TURNS, the angle between a direction as seen and as the map has it."""
    seen = TURNS @ (axes.T @ batch.unit(np.add(in_imu, 1e-12)))
    expected = _axes(np.array(view.corner_points))[0].T @ batch.unit(np.add(in_world, 1e-12))
    return np.arccos(np.clip(seen @ expected, -1.0, 1.0))
