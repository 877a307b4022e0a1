"""Watches a start from one flat marker, until its mirror pose is ruled out.

From afar, a marker that is turned to the left looks much like one that is turned to the right. A
start has to choose before the corners' noise or the tilt is well known, and the filter would never
leave a wrong choice. So the two poses go on being compared, with what has been learnt since.
"""

from math import exp, inf

import numpy as np

from ..geometry import so3
from ..geometry.resection import Candidate, Prior, resect
from .lock import SEARCH_STEP
from .sources.comparison import Comparison
from .starting import DECISIVE

RULED_OUT = 4.0 * DECISIVE  # with a margin, since part of a shape's error persists


class MirrorWatch:
    """The two variances are what the mirror pose adds to the estimate's, by its probability."""

    def __init__(self, watching: bool = False) -> None:
        self.watching = watching
        self.heading_variance = 0.0  # rad^2
        self.position_variance = 0.0  # m^2, horizontally
        self._lead = 0.0  # chi-square by which the pictures so far favour the estimate
        self._time = -inf

    def is_due(self, comparison: Comparison) -> bool:
        """Return whether to `compare` this image. Two markers that agree end the watch."""
        if comparison.fitting > 1 or not comparison.inertial:
            self._end()
        recent = abs(comparison.image.time - self._time) < SEARCH_STEP
        return self.watching and not recent and any(comparison.shape_weights)

    def compare(self, comparison: Comparison, prior: Prior) -> Candidate | None:
        """Return the mirror pose, if it has proved to be the true one."""
        self._time = comparison.image.time
        weight, index = max(zip(comparison.shape_weights, comparison.with_corners))
        view = comparison.image.views[index]
        found = resect(np.array(view.corner_points), np.array(view.corner_rays), 1 / weight, prior)
        if len(found) < 2:
            self.heading_variance = self.position_variance = 0.0
            return None
        own, mirror = sorted(
            found[:2], key=lambda pose: so3.distance(pose.quat_xyzw, comparison.moment.quat_xyzw)
        )
        # Each picture is new evidence. The tilt is the same each time, so it counts only once.
        lead = self._lead + mirror.cost - own.cost
        self._lead += weight * float(np.sum(mirror.rows.chords**2 - own.rows.chords**2))
        if lead < -DECISIVE:
            return mirror
        if lead > RULED_OUT:
            self._end()
            return None
        probability = 1.0 / (1.0 + exp(0.5 * lead))
        self.heading_variance = probability * so3.distance(own.quat_xyzw, mirror.quat_xyzw) ** 2
        self.position_variance = probability * float(np.sum((own.position - mirror.position) ** 2))
        return None

    def _end(self) -> None:
        self.watching = False
        self.heading_variance = self.position_variance = 0.0
