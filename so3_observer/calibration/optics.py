"""The lens as an unknown: a correction to a calibrated one, or the whole of it."""

import numpy as np

from ..geometry.batch import Array
from ..models.lens import Optics, Rays
from ..vision.camera import Camera
from ..vision.lenses import Equidistant, RadialTangential


class Correction(Rays):
    """Moves the rays as another focal length, aspect, principal point and radial term would.

    A principal point that is off mostly turns the rays. That part is left to the mounting.
    """

    size = 5
    by_point, by_values = Optics.by_point, Optics.by_values

    def _bend(self, points: Array, values: Array) -> Array:
        x, y, z = np.moveaxis(points, -1, 0)
        focal, aspect, right, down, radial = values.T[..., None]
        gain = 1.0 + focal + radial * (1.0 - z * z / (points * points).sum(axis=-1))
        x, y, z = x * (gain + aspect), y * (gain - aspect), z + right * x + down * y
        return np.stack([x, y, z], axis=-1)


class Intrinsics(Optics):
    """The focal lengths and the principal point against a first guess, and four coefficients."""

    size = 8

    def __init__(self, guess: Camera, rays: Array) -> None:
        self._guess, self._is_fisheye = guess, guess.model == "equidistant"
        self.first = np.array([[0.0, 0.0, 0.0, 0.0, *guess.distortion[:4]]])
        self.seen = self._image(rays, self.first)

    def residuals(self, points: Array, values: Array) -> Array:
        return self._image(points, values) - self.seen

    def camera(self, values: Array) -> Camera:
        focal, aspect, right, down, *coefficients = values.tolist()
        fx, _, cx, _, fy, cy = self._guess.K[:6]
        K = [[fx * (1.0 + focal + aspect), 0.0, cx + fx * right]]
        K += [[0.0, fy * (1.0 + focal - aspect), cy + fy * down], [0.0, 0.0, 1.0]]
        distortion = coefficients + [0.0] * (not self._is_fisheye)
        return Camera(self._guess.size, np.ravel(K), distortion, self._guess.model)

    def _image(self, points: Array, values: Array) -> Array:
        x, y, z = np.moveaxis(points, -1, 0)
        focal, aspect, right, down, *coefficients = values.T[..., None]
        if self._is_fisheye:
            off_axis = np.hypot(x, y) + 1e-12
            gain = Equidistant(coefficients).radius(np.arctan2(off_axis, z))[0] / off_axis
            u, v = x * gain, y * gain
        else:
            forward = np.maximum(z, 0.05 * np.hypot(x, y))
            u, v = RadialTangential([*coefficients, *[0.0] * 8]).distort((x, y, forward))
        gain = 1.0 + focal
        return np.stack([u * (gain + aspect) + right, v * (gain - aspect) + down], axis=-1)
