"""The terms of the markers: their corners in the pictures, and what a map says of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from ..fusion.tuning import FIRST_CORNER_NOISE
from ..geometry import batch
from ..geometry.batch import Array
from .least_squares import Slope, State, Term, difference
from .motion_terms import identities
from .optics import Optics
from .path import Path
from .single_poses import SQUARE
from .views import Views

LEAST_NOISE = 2e-5  # rad; a hundredth of a common pixel
LASTING_NOISE = 2e-4  # rad, or 0.1 px; of a marker's sides, while its range stays within an octave
NUDGE = 1e-6  # for the lens's derivatives
# From the four corners to their mean, and to three independent parts of their shape.
_CONTRASTS = hadamard(4) * np.array([[0.25], [0.5], [0.5], [0.5]])


class Corners(Term):
    """The filter's Sightings, for all views at once: a centre and a shape, with a noise each.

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
        R_world_imu = batch.matrix(poses.quats)
        R_world_camera = R_world_imu @ batch.matrix(state["camera.rotation"])[cameras]
        arms = batch.rotate(poses.quats, state["camera.lever_arm"][cameras])
        scales = (1.0 + state["size"] + state["marker.size"])[markers, None]
        axes = batch.matrix(state["marker.attitude"])[markers]
        widened = scales * self._spokes * (1.0, -1.0, 0.0) @ axes.swapaxes(1, 2)
        spokes = scales * self._spokes @ axes.swapaxes(1, 2) + state["print.aspect"] * widened
        centres = state["marker.position"][markers] + views.shifts - poses.positions - arms
        offsets = centres[:, None] + spokes
        # Each corner is seen at the time of its own row.
        speeds = poses.velocities + np.cross(poses.rates, arms)
        flow = -speeds[:, None] - np.cross(poses.rates[:, None], offsets)
        offsets = offsets + state["camera.readout"][cameras, None] * views.rows[..., None] * flow
        points, lens = offsets @ R_world_camera, state["camera.lens"][cameras]
        misses = self.optics.misses(points, lens)
        # From the predicted corners: with those seen, their noise would bias the inset.
        by_inset = _inward(self.optics.seen + misses) * views.has_corners[:, None, None]
        inset = state["camera.inset"][cameras, None] * by_inset
        yield _contrasted((misses + inset)[..., None])[..., 0]
        by_point, by_lens = (
            np.stack([(self.optics.misses(*pair) - misses) / NUDGE for pair in nudged], axis=3)
            for nudged in (
                ((points + nudge, lens) for nudge in NUDGE * np.eye(3)),
                ((points, lens + nudge) for nudge in NUDGE * np.eye(self.optics.size)),
            )
        )
        by_corner = by_point @ R_world_camera.swapaxes(1, 2)[:, None]
        shift, turn = -_contrasted(by_corner), _contrasted(by_corner @ batch.hat(offsets))
        yield from self._path.slopes(state, poses, turn - shift @ batch.hat(arms), shift)
        later, grown = (
            by_corner @ flow[..., None],
            _contrasted(by_corner @ spokes[..., None]) / scales,
        )
        yield Slope("camera.rotation", cameras, turn @ R_world_imu)
        yield Slope("camera.lever_arm", cameras, shift @ R_world_imu)
        yield Slope("camera.offset", cameras, _contrasted(later))
        yield Slope("camera.readout", cameras, _contrasted(later * views.rows[..., None, None]))
        yield Slope("camera.lens", cameras, _contrasted(by_lens))
        yield Slope("camera.inset", cameras, _contrasted(by_inset[..., None]))
        yield Slope("marker.position", markers, -shift)
        yield Slope("marker.attitude", markers, -_contrasted(by_corner @ batch.hat(spokes)))
        yield Slope("marker.size", markers, grown)
        yield Slope("size", 0 * markers, grown)
        yield Slope("print.aspect", 0 * markers, _contrasted(by_corner @ widened[..., None]))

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


def _contrasted(by_corner: Array) -> Array:
    """From (views, 4, 2, columns) to (views, 8, columns)."""
    count, columns = len(by_corner), by_corner.shape[-1]
    return (_CONTRASTS @ by_corner.reshape(count, 4, 2 * columns)).reshape(count, 8, columns)
