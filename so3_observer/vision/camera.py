"""A calibrated camera: from pixels to rays in the optical frame (z forward, x right), and back."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import so3
from ..geometry.so3 import Floats, Vector
from .lenses import MODELS, Equidistant, RadialTangential

MAX_OFF_CENTRE = 1.2  # the principal point over the image's centre, on both axes at once


@dataclass(frozen=True)
class Camera:
    """Matrices are 3 x 3 by rows. `size` is (width, height), or None if the source has none."""

    size: tuple[int, int] | None
    K: Floats
    distortion: Floats
    model: str = "plumb_bob"
    P: Floats = ()  # the left 3 x 3 of the rectified image's projection
    R_rectified_optical: Floats = ()
    quat_optical_image: Floats = so3.IDENTITY  # not the identity once the image is rectified
    stereo_baseline: float = 0.0  # m from the left camera of a pair to this one, from P
    baseline: float = 0.0  # the same, once the image is rectified
    cropped: bool = False

    def __post_init__(self) -> None:
        for name in ("K", "distortion", "P", "R_rectified_optical"):
            values = np.asarray(getattr(self, name), dtype=float).ravel().tolist()
            object.__setattr__(self, name, tuple(values))
        if not (isfinite(sum(self.K) + sum(self.distortion)) and min(self.K[0], self.K[4]) > 0.0):
            raise InputError("its K is zero or not finite: the camera is not calibrated")
        if self.model not in MODELS:
            raise InputError(
                f"its distortion model {self.model!r:.40} is not plumb_bob, rational_polynomial "
                "or equidistant"
            )
        if any(self.distortion[MODELS[self.model].LENGTH :]):
            raise InputError(
                f"its model {self.model!r} takes at most {MODELS[self.model].LENGTH} coefficients"
            )

    @cached_property
    def _lens(self) -> RadialTangential | Equidistant:
        lens = MODELS[self.model]
        return lens([*self.distortion, *[0.0] * lens.LENGTH][: lens.LENGTH])

    def size_it_suits(self) -> tuple[int, int] | None:
        """Return another image size, if the principal point lies where that one's centre would."""
        if self.size is None or self.cropped:
            return None
        across, down = (2.0 * self.K[at] / length for at, length in zip((2, 5), self.size))
        scaled = min(across, down) > MAX_OFF_CENTRE or max(across, down) < 1.0 / MAX_OFF_CENTRE
        return (round(2.0 * self.K[2]), round(2.0 * self.K[5])) if scaled else None

    def rectified(self) -> "Camera":
        """Return the model of the rectified image. Its rays are still in the optical frame."""
        if not (self.P and min(self.P[0], self.P[4]) > 0.0):
            raise InputError("rectified images need the projection matrix P, which is missing")
        quat = so3.IDENTITY
        if any(self.R_rectified_optical):
            quat = so3.inverse(
                so3.from_matrix(np.reshape(self.R_rectified_optical, (3, 3)).tolist())
            )
        return Camera(
            self.size,
            self.P,
            (),
            quat_optical_image=quat,
            baseline=self.stereo_baseline,
            cropped=self.cropped,
        )

    def resampled(
        self, size: tuple[int, int], scale: tuple[float, float], origin: tuple[int, int] = (0, 0)
    ) -> "Camera":
        """Return the model of an image that is cut out at `origin` and then scaled."""
        # Scaling keeps the image's corner in place, which is half a pixel before pixel 0.
        change = np.diag([*scale, 1.0])
        change[:2, 2] = (0.5 - np.array(origin)) * scale - 0.5
        K, P = (matrix and change @ np.reshape(matrix, (3, 3)) for matrix in (self.K, self.P))
        return replace(self, size=size, K=K, P=P)

    def project(self, ray: Floats) -> tuple[float, float]:
        fx, skew, cx, _, fy, cy = self.K[:6]
        u, v = self._lens.distort(so3.rotate(so3.inverse(self.quat_optical_image), ray))
        return fx * u + skew * v + cx, fy * v + cy

    def ray(self, pixel: Floats) -> Vector:
        """Return a pixel's unit ray; NaN where the lens model has no inverse."""
        fx, skew, cx, _, fy, cy = self.K[:6]
        v = (pixel[1] - cy) / fy
        return so3.rotate(
            self.quat_optical_image, self._lens.ray((pixel[0] - cx - skew * v) / fx, v)
        )

    def sight(self, detections: Any) -> tuple[dict[int, Vector], dict[int, list[Vector]]]:
        """Return the unit rays to the centre and the corners of each (id, pixels) that has them.

        The centre is where the diagonals cross, once they are straight; under perspective that
        is not the mean of the corners.
        """
        centres, corners = {}, {}
        for id_, pixels in detections:
            a, b, c, d = rays = [self.ray(pixel) for pixel in pixels.tolist()]
            centre = so3.cross(so3.cross(a, c), so3.cross(b, d))
            centre = so3.scaled(centre, so3.dot(centre, a))
            if so3.norm(centre) > 0.0:
                centres[id_], corners[id_] = so3.unit(centre), rays
        return centres, corners

    def line_of_sight(self, corners: Any) -> Vector | None:
        """Return the unit ray to a marker's centre from its four corners, if they all have rays."""
        return self.sight([(0, corners)])[0].get(0)


def baseline_of(P: Any) -> float:
    """Return how far right of the left camera this one is, from a projection matrix: -Tx / fx."""
    fx, _, _, shift = np.ravel(P)[:4].tolist()
    return -shift / fx if fx > 0.0 and isfinite(shift) else 0.0


def from_camera_info(message: Any) -> Camera:
    """Return the model of the images that a CameraInfo describes, with its binning and ROI."""
    # ROS 1 has these fields in upper case.
    K, D, P, R = (
        getattr(message, name if hasattr(message, name) else name.upper()) for name in "kdpr"
    )
    size = (message.width, message.height) if message.width and message.height else None
    camera = Camera(
        size,
        K,
        D,
        message.distortion_model,
        np.reshape(P, (3, 4))[:, :3],
        R,
        stereo_baseline=baseline_of(P),
    )
    roi, across, down = message.roi, max(message.binning_x, 1), max(message.binning_y, 1)
    if size is None:
        return camera
    size = (max((roi.width or size[0]) // across, 1), max((roi.height or size[1]) // down, 1))
    camera = replace(camera, cropped=size != camera.size and bool(roi.width))
    return camera.resampled(size, (1.0 / across, 1.0 / down), (roi.x_offset, roi.y_offset))
