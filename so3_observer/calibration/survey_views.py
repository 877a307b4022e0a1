"""The survey's data: the markers' corners in the pictures that add something."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from .recording import CameraRecording
from .single_poses import SQUARE, marker_poses

LEAST_STEP = 0.09  # s between key frames; closer pictures share their errors
VIEW_CELL = 0.2  # rad, and as a share of the distance: views of a marker within it are alike
VIEWS_A_CELL = 2
LEAST_PAIR_VIEWS = 12  # that are kept of any two markers together, since these join the map
MAX_PAIRED = 6  # markers in a picture; with more, the map is joined many times over


class Views(NamedTuple):
    """One row for each marker in each key frame."""

    frames: Array  # the key frame's number
    ids: Array
    sizes: Array
    rays: Array  # (n, 4, 3)
    poses: Array  # (n, 2, 4, 4): the two T_camera_marker that fit

    def where(self, rows: Array) -> "Views":
        return Views(*(column[rows] for column in self))

    def misses(self, poses: Array) -> Array:
        """Return each row's RMS angle in radians, under T_camera_marker of shape (..., n, 4, 4)."""
        corners = SQUARE * self.sizes[:, None, None] @ poses[..., :3, :3].swapaxes(-1, -2)
        differences = batch.unit(corners + poses[..., None, :3, 3]) - self.rays
        return np.sqrt((differences**2).sum(axis=(-1, -2)) / 4.0)


class KeyFrame(NamedTuple):
    camera: CameraRecording
    time: float


def key_frames(
    cameras: list[CameraRecording], size_of: Callable[[int], float]
) -> tuple[list[KeyFrame], Views]:
    """Keep a picture while it shows a marker from a new side, so a longer stay adds little."""
    frames: list[KeyFrame] = []
    rows = []
    cells: Counter[tuple[int, ...]] = Counter()
    pairs: Counter[tuple[int, int]] = Counter()
    for camera in cameras:
        last_time = -np.inf
        for shot in camera.shots:
            whole = ~np.isnan(shot.rays[:, 1, 0])
            if shot.time - last_time < LEAST_STEP or not whole.any():
                continue
            ids, rays = np.array(shot.ids)[whole].tolist(), shot.rays[whole, 1:].astype(float)
            keys = [(id_, *cell) for id_, cell in zip(ids, _cells(rays))]
            few = [(a, b) for a in ids for b in ids if a < b] if len(ids) <= MAX_PAIRED else []
            if min(cells[key] for key in keys) >= VIEWS_A_CELL and all(
                pairs[pair] >= LEAST_PAIR_VIEWS for pair in few
            ):
                continue
            cells.update(keys)
            pairs.update(few)
            for id_, four in zip(ids, rays):
                rows.append(
                    (len(frames), id_, size_of(id_), four, marker_poses(four, size_of(id_)))
                )
            frames.append(KeyFrame(camera, last_time := shot.time))
    return frames, Views(*(np.array([row[column] for row in rows]) for column in range(5)))


def _cells(rays: Array) -> list[list[int]]:
    """Return where each marker is in the picture, how large, and how foreshortened, coarsely."""
    across, down = (rays[:, n] - rays[:, 0] + rays[:, 2] - rays[:, 4 - n] for n in (1, 3))
    lengths = np.linalg.norm([across, down], axis=2).T + 1e-9
    features = np.column_stack([rays.mean(axis=1)[:, :2] / 2.0, np.log(lengths)])
    return np.floor(features / VIEW_CELL).astype(int).tolist()
