"""How to frame some points: the drawing and rviz's first view agree through this."""

from collections.abc import Sequence
from math import dist
from typing import NamedTuple

from .so3 import Floats

LEAST_RADIUS = 0.8  # m
CAPTION_HEIGHT = 1.05  # radii: above the scene from any side, and still in view
RADIUS_OF_UNIT = 1.5  # m; in a scene of this radius, shapes have their plain sizes


class SceneView(NamedTuple):
    centre: Floats
    radius: float

    @classmethod
    def around(cls, points: Sequence[Floats]) -> "SceneView":
        axes = list(zip(*points or [(0.0, 0.0, 0.0)]))
        low, high = [min(axis) for axis in axes], [max(axis) for axis in axes]
        centre = [0.5 * (a + b) for a, b in zip(low, high)]
        return cls(centre, max(LEAST_RADIUS, *(dist(centre, p) for p in points or [centre])))

    @property
    def unit(self) -> float:
        """The factor on the size of whatever has no true size."""
        return self.radius / RADIUS_OF_UNIT

    @property
    def caption(self) -> Floats:
        return (*self.centre[:2], self.centre[2] + CAPTION_HEIGHT * self.radius)
