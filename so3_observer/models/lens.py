"""How a point of the optical frame is compared with the ray along which it was detected."""

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array

_NUDGE = 1e-6  # for numerical derivatives
_ACROSS = batch.hat(np.array((0.0, 1.0, 1e-9))).T
_SIDEWAYS = np.array((1.0, 1.0, 0.0))


class Optics:
    """A lens with `size` unknown values, of which the first is the focal length's relative error.

    Points are (views, corners, 3), and `values` has a row for each view or one for all.
    """

    size: int
    seen: Array  # (views, corners, 2): the detections, in the coordinates of the residuals

    def residuals(self, points: Array, values: Array) -> Array:
        """Return where the points appear less where they were seen, in radians near the axis."""
        raise NotImplementedError

    def by_point(self, points: Array, values: Array, residuals: Array) -> Array:
        nudged = [self.residuals(points + nudge, values) for nudge in _NUDGE * np.eye(3)]
        return (np.stack(nudged, axis=-1) - residuals[..., None]) / _NUDGE

    def by_values(self, points: Array, values: Array, residuals: Array, by_point: Array) -> Array:
        nudged = [self.residuals(points, values + nudge) for nudge in _NUDGE * np.eye(self.size)]
        return (np.stack(nudged, axis=-1) - residuals[..., None]) / _NUDGE


class Rays(Optics):
    """A calibrated lens, whose detections are unit rays. Only its focal length may be off.

    Each view is projected stereographically about its own centre. That serves any field of view,
    and the residual keeps growing up to half a turn.
    """

    size = 1

    def __init__(self, rays: Array) -> None:
        centres = batch.unit(rays.sum(axis=1) + 1e-12)
        across = batch.unit(centres.dot(_ACROSS))
        upward = (batch.hat(centres) @ across[..., None])[..., 0]
        self._axes = np.stack([across, upward, centres], axis=2)
        self.seen = self._project(rays)[0]

    def residuals(self, points: Array, values: Array) -> Array:
        return self._project(self._bend(points, values))[0] - self.seen

    def by_point(self, points: Array, values: Array, residuals: Array) -> Array:
        image, local, lengths = self._project(self._bend(points, values))
        outward = local / lengths + (0.0, 0.0, 1.0)
        slope = 2.0 * np.eye(2, 3) - image[..., None] * outward[..., None, :]
        slope /= (lengths * outward[..., 2:] + 1e-12)[..., None]
        gains = 1.0 + values[:, None, None, :1] * _SIDEWAYS
        return slope @ self._axes.swapaxes(1, 2)[:, None] * gains

    def by_values(self, points: Array, values: Array, residuals: Array, by_point: Array) -> Array:
        return by_point @ (points * _SIDEWAYS / (1.0 + values[:, None]))[..., None]

    def _bend(self, points: Array, values: Array) -> Array:
        return points * (1.0 + values[:, None] * _SIDEWAYS)

    def _project(self, points: Array) -> tuple[Array, Array, Array]:
        local = points @ self._axes
        lengths = np.sqrt((local * local).sum(axis=-1, keepdims=True)) + 1e-12
        return 2.0 * local[..., :2] / (lengths + local[..., 2:]), local, lengths
