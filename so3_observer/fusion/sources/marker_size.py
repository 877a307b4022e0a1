"""How large the markers look to a camera, against their size in the map.

A printer's scale, ink and blur change that by a percent or so. It would pass for a change of
distance, and the estimate would jump whenever a lone marker takes over from several.
"""

from collections.abc import Sequence
from math import dist

from ...geometry import so3
from ...geometry.so3 import Floats
from .comparison import Comparison

FIRST_MEMORY, MEMORY = 10, 300  # sightings that the map's word counts for, and that are averaged
MAX_SURPRISE = 0.05  # of the size; a sighting that is further off teaches no more than this
LENS_ERROR = 0.01  # of the size; so small a difference may as well be the lens model's


class ApparentSize:
    """`scale` multiplies the map's sizes."""

    def __init__(self) -> None:
        self.scale = 1.0
        self._excess = 0.0  # the mean of the apparent size over the map's, less one
        self._count = FIRST_MEMORY

    def learn(self, comparison: Comparison) -> None:
        """Learn only where the distance is known without the size: given, or from two centres."""
        moment, image, camera = comparison.moment, comparison.image, so3.ZERO
        if comparison.inertial:
            if comparison.fitting < 2:
                return
            camera = so3.add(moment.position, so3.rotate(moment.quat_xyzw, image.lever_arm))
        for index in comparison.with_corners:
            view = image.views[index]
            expected = _diagonals([so3.unit(so3.subtract(p, camera)) for p in view.corner_points])
            if comparison.passed[index] and expected > 0.0:
                surprise = _diagonals(view.corner_rays) / expected - 1.0 - self._excess
                self._count = min(self._count + 1, MEMORY)
                self._excess += min(max(surprise, -MAX_SURPRISE), MAX_SURPRISE) / self._count
        belief = self._excess**2 / (self._excess**2 + LENS_ERROR**2)
        self.scale = 1.0 + belief * self._excess


def _diagonals(rays: Sequence[Floats]) -> float:
    return dist(rays[0], rays[2]) + dist(rays[1], rays[3])
