"""The markers in the pictures as one table, and the choice of those that a fit takes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from ..models.camera import MIN_ROW_SPAN, row_coordinates
from .recording import CameraRecording

ENOUGH_VIEWS = 8000  # beyond these, pictures between the nodes are left out, and crowds thinned
CROWD = 12  # markers of one picture that are always kept
RARE = 30  # views; a marker with fewer keeps them all


class Views(NamedTuple):
    """One row for each marker in each picture, in order of camera and time."""

    pictures: Array  # the picture's number
    cameras: Array
    times: Array  # by the camera's clock
    ids: Array
    has_corners: Array
    rays: Array  # (n, 4, 3): the corners', or else the centre's four times
    rows: Array  # (n, 4): where in the readout each was seen, from -0.5 to 0.5
    shifts: Array  # (n, 3): how far a marker that moves is from its last position

    def where(self, rows: Array) -> "Views":
        return Views(*(column[rows] for column in self))

    def centres(self) -> Array:
        """Return the rays to where the diagonals cross."""
        a, b, c, d = self.rays.swapaxes(0, 1)
        crossings = np.cross(np.cross(a, c), np.cross(b, d))
        crossings *= np.sign((crossings * a).sum(axis=1, keepdims=True))
        return batch.unit(np.where(self.has_corners[:, None], crossings, a))

    def as_centres(self, rows: Array) -> "Views":
        """Return the views, with the corners of some replaced by their centre."""
        rays = np.where(rows[:, None, None], self.centres()[:, None], self.rays)
        times = np.where(rows[:, None], self.rows.mean(axis=1, keepdims=True), self.rows)
        return self._replace(has_corners=self.has_corners & ~rows, rays=rays, rows=times)

    def sides(self) -> Array:
        """Return each marker's mean side as an angle, in rad; a milliradian at least."""
        edges = self.rays - np.roll(self.rays, 1, axis=1)
        return np.maximum(np.linalg.norm(edges, axis=2).mean(axis=1), 1e-3)

    def is_rare(self) -> Array:
        _, owners, counts = np.unique(self.ids, return_inverse=True, return_counts=True)
        return counts[owners] < RARE


def gather(cameras: list[CameraRecording]) -> Views:
    parts, first = [], 0
    for number, camera in enumerate(cameras):
        if not (shots := camera.shots):
            continue
        counts = [len(shot.ids) for shot in shots]
        five = np.concatenate([shot.rays for shot in shots]).astype(float)
        has_corners = ~np.isnan(five[:, 1, 0])
        rays = batch.unit(np.where(has_corners[:, None, None], five[:, 1:], five[:, :1]))
        rows = np.concatenate([shot.rows for shot in shots]).astype(float)
        if np.isnan(rows).any():  # Then the picture ends where the furthest corner was.
            rows = row_coordinates(rays)
            rows /= max(MIN_ROW_SPAN, 2.0 * np.abs(rows).max())
        pictures = np.arange(first, first := first + len(shots)).repeat(counts)
        times = np.repeat([shot.time for shot in shots], counts)
        ids = np.concatenate([shot.ids for shot in shots])
        parts.append(
            (pictures, 0 * ids + number, times, ids, has_corners, rays, rows, 0 * rays[:, 0])
        )
    if not parts:
        return Views(*(np.zeros((0, 4, 3)[:rank], int) for rank in (1, 1, 1, 1, 1, 3, 2, 2)))
    return Views(*map(np.concatenate, zip(*parts)))


def with_motion(views: Views, tracks: Mapping[int, Array], delays: Array) -> Views:
    """`tracks` have rows of time and position, and `delays` turn each camera's time into theirs."""
    shifts = views.shifts.copy()
    for id_, track in tracks.items():
        own = views.ids == id_
        times = views.times[own] + delays[views.cameras[own]]
        shifts[own] = batch.interpolate_vectors(track[:, 0], track[:, 1:], times) - track[-1, 1:]
    return views._replace(shifts=shifts)


def spaced(times: Array, step: float) -> Array:
    """Return as many of the times as can be `step` apart, in order."""
    kept = [-np.inf]
    for time in np.unique(times).tolist():
        if time - kept[-1] >= step:
            kept.append(time)
    return np.array(kept[1:])


def thinned(views: Views, at_node: Array) -> Array:
    """Return which views to keep, so that the cost of a recording grows with its length alone."""
    if len(views.ids) <= ENOUGH_VIEWS:
        return np.ones(len(views.ids), bool)
    luck = np.random.default_rng(0).random(views.pictures.max() + 1 + len(views.ids))
    crowds = np.bincount(views.pictures)[views.pictures]
    share = ENOUGH_VIEWS / max(int(at_node.sum()), 1)
    kept = at_node & (luck[-len(crowds) :] < np.maximum(share, CROWD / crowds))
    spare = (ENOUGH_VIEWS - kept.sum()) / max(int((~at_node).sum()), 1)
    return kept | (~at_node & (luck[views.pictures] < spare)) | views.is_rare()


def groups(keys: Array) -> list[Array]:
    """Return the rows of each key, by key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
