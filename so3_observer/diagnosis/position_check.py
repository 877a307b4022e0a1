"""Holds the external positions against the position that the markers give by themselves."""

from collections import deque
from collections.abc import Sequence
from math import inf, radians

import numpy as np

from ..fusion.aiding.markers.views import MAX_VIEWS, MarkerView, as_arrays
from ..fusion.tuning import DECISIVE, GATE_SIGMAS, LARGE_ANGLE
from ..geometry.batch import Array
from ..geometry.so3 import Floats
from ..health import Health
from ..models.resection import Prior, fit_headings

STEP = 1.0  # s between the images that are examined
RUN = 3  # of those in a row, to set the positions aside or to take them back; glitches are shorter
SIGMAS = (radians(0.3), radians(0.1))  # of a centre and of a corner, on a map that fits well
HEADINGS = 18  # that are tried all round; each is refined
PLACE_SIGMA = 0.03  # m: lever arms, clocks and the map's own origin
RANGE_SHARE = 0.08  # of the distance; a wrong focal length or size moves the camera along its view


class PositionCheck:
    """`refuted` says whether a map that fits well contradicts the external positions."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self.refuted = False
        self._time = -inf
        self._offsets: deque[Array | None] = deque(maxlen=RUN)  # None where they agreed

    def is_due(self, time: float) -> bool:
        return not 0.0 <= time - self._time < STEP

    def add(
        self,
        time: float,
        views: Sequence[MarkerView],
        quat_xyzw: Floats,
        camera: Floats,
        variance: float,
    ) -> None:
        """Take an image with points in the world, and the camera's external position then."""
        views = views[:MAX_VIEWS]
        count = sum(1 + len(view.corner_rays) for view in views)
        if count < 4:  # Any three centres fit.
            return
        self._time, prior = time, Prior(quat_xyzw, LARGE_ANGLE**2, inf)
        (points, rays), headings = as_arrays(views), np.arange(HEADINGS) * 2.0 * np.pi / HEADINGS
        fits = fit_headings(points, rays, SIGMAS, prior, headings, np.pi / HEADINGS)
        if not fits.costs.min() < GATE_SIGMAS * count:
            return
        plausible = fits.costs < fits.costs.min() + DECISIVE
        offsets = camera - fits.positions[plausible]
        sight = points[:, 0].mean(axis=0) - fits.positions[fits.costs.argmin()]
        covariances = np.linalg.pinv(fits.information[plausible], 1e-15)[:, 3:, 3:]
        covariances += (PLACE_SIGMA**2 + variance) * np.eye(3) + RANGE_SHARE**2 * np.outer(
            sight, sight
        )
        squares = (offsets * np.linalg.solve(covariances, offsets[..., None])[..., 0]).sum(axis=1)
        agrees = squares.min() < GATE_SIGMAS**2
        self._offsets.append(None if agrees else offsets[fits.costs[plausible].argmin()])
        self._judge()

    def _judge(self) -> None:
        offsets = [offset for offset in self._offsets if offset is not None]
        if len(offsets) == RUN:
            self.refuted, (x, y, z) = True, (mean := np.mean(offsets, axis=0))
            self._health.warn(
                "position_offset",
                f"the external positions are {np.linalg.norm(mean):.2f} m from where the markers "
                f"put the rig (x {x:+.2f}, y {y:+.2f}, z {z:+.2f}), and under position_source auto "
                "are set aside. Have they and the map the same origin and height datum?",
            )
        elif not offsets:
            self.refuted = False
