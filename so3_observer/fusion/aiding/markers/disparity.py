"""The disparity check of a zero-velocity update: does the image stand still, as the wheels say?

It compares each marker with how it looked before, so it owes nothing to the map or the estimate,
whose calibration states would take up a slow creep.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf

import numpy as np

from ....geometry.batch import Array
from ...tuning import GATE_SIGMAS, LONG_MEMORY, STEP
from .camera import SightingNoise
from .views import MarkerFrame, as_arrays

IMAGES = 5  # in each of the two medians that are compared
MEDIANS_VARIANCE = 0.6  # of their difference, over one image's
SWAY = 0.001  # rad, and share of the size: a mast that settles, and light that changes


@dataclass
class _Track:
    time: float
    noises: Array  # the least variances of a centre and a shape; a creep makes them look larger
    first: Array = None  # the median of its first looks: the centre's ray, and the size
    recent: deque[Array] = field(default_factory=lambda: deque(maxlen=IMAGES))


class Disparity:
    """Attributes:
    moving_until: the time at which a rig that keeps moving would have shown that again.
    """

    def __init__(self) -> None:
        self._tracks: dict[tuple[str, int, bool], _Track] | None = None
        self.moving_until = self._found_time = -inf
        self._motion: tuple[float, float] | None = None

    def watch(self, standing: bool) -> tuple[float, float] | None:
        """Take the wheels' word; return a new finding: how far the rig moved, in how long."""
        if not standing:
            self._tracks, self.moving_until = None, -inf
        elif self._tracks is None:
            self._tracks = {}
        motion, self._motion = self._motion, None
        return motion

    def add(self, frame: MarkerFrame, distances: Array, noise: SightingNoise) -> None:
        if (tracks := self._tracks) is None:
            return
        rays = as_arrays(frame.views)[1]
        spokes = rays[:, 1:] - rays[:, :1]
        looks = np.column_stack((rays[:, 0], np.sqrt(np.square(spokes).sum(axis=(1, 2)))))
        compared, moved, noises = 0, [], np.array((noise.variance, noise.shape_variance))
        for view, look, distance in zip(frame.views, looks, distances.tolist()):
            key = (frame.camera, view.id, bool(view.corner_rays))
            track = tracks.setdefault(key, _Track(frame.time, noises))
            track.noises = np.minimum(track.noises, noises)
            track.recent.append(look)
            if len(track.recent) < IMAGES:
                continue
            median = np.sort(track.recent, axis=0)[IMAGES // 2]
            if track.first is None:
                track.first = median
            compared += 1
            change, size = median - track.first, median[3] + 1e-9
            variances = MEDIANS_VARIANCE * track.noises.repeat((3, 1))
            variances += SWAY**2 * np.array((1.0, 1.0, 1.0, size**2))
            if (change**2 / variances).sum() > 2.0 * GATE_SIGMAS**2:
                share = min(float(np.linalg.norm(change / (1.0, 1.0, 1.0, size))), 1.0)
                moved.append((share * distance, max(frame.time - track.time, STEP)))
        if 2 * len(moved) > compared:
            self._motion = min(moved)
            interval, self._found_time = frame.time - self._found_time, frame.time
            if interval < LONG_MEMORY:  # One finding alone may be a nudge, which is over.
                self.moving_until = frame.time + 2.0 * interval
            tracks.clear()
