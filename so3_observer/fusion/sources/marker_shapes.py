"""The noise of a marker's shape, which grows with the blur of a moving picture.

A marker that moves during the exposure looks stretched along its path, and that passes for a tilt.
So each camera learns two noises: one at rest, and one for each rad/s at which its markers move.
"""

from math import inf

from ...geometry import so3
from ...geometry.so3 import Floats
from ...parameters.filter_settings import FilterSettings
from .comparison import Comparison, Image
from .marker_gate import FINE_SHARE, GATE_SIGMAS, SightingGate

FREEDOM = 6.0  # eight coordinates less their mean
# Factors on the two variances, since part of each error is the same in the next image.
STILL_DOUBT, BLUR_DOUBT = 2.5, 5.0
LEAST_BLUR = 2e-4  # rad for each rad/s
LEAST_SPEED = 1e-3  # rad/s
MAX_IMAGE_STEP = 0.3  # s; images further apart do not show the speed


class ShapeWeights:
    def __init__(self, gate: SightingGate) -> None:
        self._gate = gate
        self._time = -inf
        self._rays: dict[int, Floats] = {}  # of the last image
        self._speed = LEAST_SPEED  # rad/s

    def judge(self, comparison: Comparison, settings: FilterSettings, learn: bool) -> None:
        """A surprising shape, such as that of a marker turned in the map, is weighed down."""
        self._follow_speed(comparison.image)
        still, blur, speed_squared = self._gate.corners, self._gate.blur, self._speed**2
        for index, (total, spread) in zip(comparison.with_corners, comparison.shapes()):
            square, others = total / FREEDOM, spread / FREEDOM
            blurred = blur.variance * speed_squared
            excess = square / (still.variance + blurred + others) / (0.5 * GATE_SIGMAS**2)
            if comparison.passed[index] and learn:
                unblurred = others + still.variance
                blur.learn(square / speed_squared, unblurred / speed_squared, LEAST_BLUR**2)
                still.learn(square, others + blurred, (FINE_SHARE * settings.sighting_noise) ** 2)
            variance = STILL_DOUBT * still.variance + BLUR_DOUBT * blurred
            weight = comparison.passed[index] / (variance * max(excess, 1.0) ** 2)
            comparison.shape_weights.append(weight)

    def _follow_speed(self, image: Image) -> None:
        """Measure it from the markers that the last image had too; with none, it stays."""
        dt, earlier = abs(image.time - self._time), self._rays
        if not dt:
            return
        self._time, self._rays = image.time, {view.id: view.ray for view in image.views}
        angles = [so3.angle_between(earlier[n], self._rays[n]) for n in earlier if n in self._rays]
        if angles and dt < MAX_IMAGE_STEP:
            self._speed = max(sum(angles) / len(angles) / dt, LEAST_SPEED)
