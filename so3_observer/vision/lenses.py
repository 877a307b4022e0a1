"""Lens models, one point at a time: an image has few corners, and NumPy is slow on so few.

OpenCV's inverses are not used. Its iteration is pixels off in the corners of a wide lens, and its
fisheye model ends at 90 degrees from the axis.
"""

from math import atan2, cos, hypot, nan, sin

from ..geometry.so3 import Floats, Vector, unit

TOLERANCE = 1e-7  # of the focal length
ITERATIONS = 50
NO_RAY: Vector = (nan, nan, nan)


class RadialTangential:
    """OpenCV's k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4."""

    LENGTH = 12

    def __init__(self, coefficients: Floats) -> None:
        self._coefficients = coefficients

    def distort(self, ray: Floats) -> tuple[float, float]:
        return self._distort(ray[0] / ray[2], ray[1] / ray[2])[:2]

    def ray(self, u: float, v: float) -> Vector:
        """Invert the model by Newton's method."""
        x, y = u, v
        for _ in range(ITERATIONS):
            reached_u, reached_v, a, b, d = self._distort(x, y)
            du, dv = u - reached_u, v - reached_v
            if hypot(du, dv) < TOLERANCE:
                return unit((x, y, 1.0))
            determinant = a * d - b * b
            if not determinant > 0.0:  # The polynomial folds back here; retreat to the centre.
                x, y = 0.8 * x, 0.8 * y
                continue
            x += min(max((d * du - b * dv) / determinant, -0.2), 0.2)
            y += min(max((a * dv - b * du) / determinant, -0.2), 0.2)
        return NO_RAY

    def _distort(self, x: float, y: float) -> tuple[float, float, float, float, float]:
        """Return u and v, then du/dx, du/dy and dv/dy without the small thin-prism terms."""
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self._coefficients
        r2 = x * x + y * y
        below = 1.0 + r2 * (k4 + r2 * (k5 + r2 * k6)) + 1e-300  # never exactly zero
        gain = (1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))) / below
        slope = k1 + r2 * (2 * k2 + 3 * r2 * k3) - gain * (k4 + r2 * (2 * k5 + 3 * r2 * k6))
        slope *= 2.0 / below
        return (
            x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x) + r2 * (s1 + r2 * s2),
            y * gain + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y + r2 * (s3 + r2 * s4),
            gain + slope * x * x + 2 * p1 * y + 6 * p2 * x,
            slope * x * y + 2 * (p1 * x + p2 * y),
            gain + slope * y * y + 6 * p1 * y + 2 * p2 * x,
        )


class Equidistant:
    """The fisheye model of Kannala and Brandt: k1 to k4."""

    LENGTH = 4

    def __init__(self, coefficients: Floats) -> None:
        self._coefficients = coefficients

    def distort(self, ray: Floats) -> tuple[float, float]:
        off_axis = hypot(ray[0], ray[1])
        scale = self.radius(atan2(off_axis, ray[2]))[0] / (off_axis or 1.0)
        return ray[0] * scale, ray[1] * scale

    def ray(self, u: float, v: float) -> Vector:
        radius = hypot(u, v)
        angle = min(radius, 1.0)
        for _ in range(ITERATIONS):
            reached, slope = self.radius(angle)
            if abs(radius - reached) < TOLERANCE:
                scale = sin(angle) / (radius or 1.0)
                return (u * scale, v * scale, cos(angle))
            if not slope > 0.0:
                break
            angle += min(max((radius - reached) / slope, -0.1), 0.1)
        return NO_RAY

    def radius(self, angle: float) -> tuple[float, float]:
        """Return the distance from the principal point in focal lengths, and its slope."""
        k1, k2, k3, k4 = self._coefficients
        a2 = angle * angle
        radius = angle * (1.0 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))
        return radius, 1.0 + a2 * (3 * k1 + a2 * (5 * k2 + a2 * (7 * k3 + a2 * 9 * k4)))


MODELS: dict[str, type[RadialTangential] | type[Equidistant]] = {
    **dict.fromkeys(
        ("plumb_bob", "rational_polynomial", "radtan", "radial-tangential"), RadialTangential
    ),
    **dict.fromkeys(("none", ""), RadialTangential),
    **dict.fromkeys(("equidistant", "fisheye", "equi", "kannala_brandt"), Equidistant),
}
