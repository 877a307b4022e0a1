"""The terms of the markers: their corners in the pictures, and what a map says of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from ..models.camera import FIRST_CORNER_NOISE, LASTING_NOISE, Reprojection, Rig, centre_and_shape
from ..models.lens import Optics
from .least_squares import Slope, State, Term, difference
from .motion_terms import identities
from .path import Path
from .single_poses import SQUARE
from .views import Views

LEAST_NOISE = 2e-5  # rad; a hundredth of a common pixel


class Corners(Term):
    """The camera's model, for all views at once: a centre and a shape, with a noise each.

    A view without corners has its centre four times, and no shape. Blur and gamma move a square's
    edges inward by a fraction of a pixel, at any range. That inset is an unknown: a change of range
    tells it from a change of size.
    """

    def __init__(
        self, path: Path, nodes: Array, views: Views, markers: Array, sizes: Array, optics: Optics
    ) -> None:
        """`nodes` and `markers` have each view's row of those unknowns."""
        kinds = np.where(views.has_corners[:, None], np.repeat([0, 1], [2, 6]), [0, 0] + [-1] * 6)
        super().__init__(path.times[nodes], kinds, [FIRST_CORNER_NOISE] * 2, LEAST_NOISE)
        self._path, self.nodes, self.views, self.markers = path, nodes, views, markers
        self.optics = optics
        self._spokes = SQUARE * (sizes[markers] * views.has_corners)[:, None, None]
        self._carried = np.zeros((len(nodes), 1))
        keys = np.column_stack([markers, views.cameras, np.log2(views.sides()) // 1.0])
        self._alike = np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def allow_for_gyro(self, density: float, offsets: Array) -> None:
        """Add the gyro's noise from the node to each picture, which all its centres share.

        With sharp pictures it would else pass for a sideways motion, and bias the lever arm.
        """
        views = self.views
        spans = np.abs(views.times + offsets[views.cameras, 0] - self.times)
        crowds = np.bincount(views.pictures)[views.pictures]
        self._carried = (crowds * density**2 * spans)[:, None]

    def scales(self) -> Array:
        scales = super().scales()
        scales[:, :2] = (self.levels[0] ** 2 + self._carried) ** -0.5
        return scales

    def lasting_errors(self, random: np.random.Generator) -> Array:
        """The pattern, the light and the pixel grid bias a marker's shape alike in like views."""
        shapes = random.normal(size=(self._alike.max() + 1, 8)) * (np.arange(8) >= 2)
        return LASTING_NOISE * shapes[self._alike]

    def evaluate(self, state: State) -> Iterator[Any]:
        views, markers, cameras = self.views, self.markers, self.views.cameras
        poses = self._path.at(state, self.nodes, views.times + state["camera.offset"][cameras, 0])
        rig = Rig(
            batch.matrix(poses.quats),
            poses.positions,
            poses.velocities,
            poses.rates,
            batch.matrix(state["camera.rotation"])[cameras],
            state["camera.lever_arm"][cameras],
            state["camera.lens"][cameras],
        )
        scales = (1.0 + state["size"] + state["marker.size"])[markers, None]
        axes = batch.matrix(state["marker.attitude"])[markers]
        widened = scales * self._spokes * (1.0, -1.0, 0.0) @ axes.swapaxes(1, 2)
        spokes = scales * self._spokes @ axes.swapaxes(1, 2) + state["print.aspect"] * widened
        centres = state["marker.position"][markers] + views.shifts
        delays = state["camera.readout"][cameras] * views.rows
        model = Reprojection(self.optics, rig, centres, spokes, delays)
        # From the predicted corners: with those seen, their noise would bias the inset.
        inward = _inward(self.optics.seen + model.corner_residuals)
        by_inset = centre_and_shape(inward[..., None]) * views.has_corners[:, None, None]
        yield model.residuals + state["camera.inset"][cameras] * by_inset[..., 0]
        yield from self._path.slopes(state, poses, model.by_attitude, -model.by_marker_position)
        by_offset, by_readout = model.by_time(views.rows, poses.velocities, poses.rates)
        by_size = model.by_shift(spokes) / scales
        yield Slope("camera.rotation", cameras, model.by_rotation)
        yield Slope("camera.lever_arm", cameras, model.by_lever_arm)
        yield Slope("camera.offset", cameras, by_offset)
        yield Slope("camera.readout", cameras, by_readout)
        yield Slope("camera.lens", cameras, model.by_lens)
        yield Slope("camera.inset", cameras, by_inset)
        yield Slope("marker.position", markers, model.by_marker_position)
        yield Slope("marker.attitude", markers, model.by_marker_attitude)
        yield Slope("marker.size", markers, by_size)
        yield Slope("size", 0 * markers, by_size)
        yield Slope("print.aspect", 0 * markers, model.by_shift(widened))

    def angles(self, state: State) -> Array:
        """Return each view's RMS angle between its corners and the fit, in radians."""
        return _rms_angles(next(self.evaluate(state)))

    def changes(self, state: State) -> Array:
        """Return the same of the residuals' change to the marker's next view, or else infinity."""
        order = np.lexsort((self.views.times, self.markers, self.views.cameras))
        steps = _rms_angles(np.diff(next(self.evaluate(state))[order], axis=0))
        changes = np.full(len(order), np.inf)
        changes[order[:-1]] = np.where(np.diff(self.markers[order]) == 0, steps, np.inf)
        return changes

    def noise(self, state: State) -> float:
        """Return the median part of the angles which changes from one picture to the next.

        What is wrong with a model changes slowly, and drops out of it.
        """
        changes = self.changes(state)
        changes = changes[changes < np.inf]
        return float(np.median(changes)) / 2.0**0.5 if len(changes) else 0.0


class MappedMarkers(Term):
    """The positions or the orientations of a map. If it states no sigmas, their level is learnt."""

    def __init__(self, name: str, rows: Array, means: Array, sigmas: Array, stated: bool) -> None:
        super().__init__(-10.0 * (rows + 1.0), np.zeros(3, int), [1.0], None if stated else 0.1)
        self._name, self._rows, self._means, self._sigmas = name, rows, means, sigmas

    def scales(self) -> Array:
        return super().scales() / self._sigmas[:, None]

    def evaluate(self, state: State) -> Iterator[Any]:
        yield difference(state[self._name][self._rows], self._means, self.kinds)
        yield Slope(self._name, self._rows, identities(len(self._rows), 3))


def _rms_angles(residuals: Array) -> Array:
    return np.sqrt(residuals**2 @ np.repeat([1.0, 0.25], [2, 6]))


def _inward(corners: Array) -> Array:
    """Return how (views, 4, 2) corners move when each edge moves inward by one unit."""
    ahead, behind = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    ahead, behind = (
        edge / (np.linalg.norm(edge, axis=2, keepdims=True) + 1e-12) for edge in (ahead, behind)
    )
    sines = np.abs(ahead[..., :1] * behind[..., 1:] - ahead[..., 1:] * behind[..., :1])
    return (ahead + behind) / np.maximum(sines, 0.1)
