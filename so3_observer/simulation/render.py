"""Draws what the camera sees: markers through the lens, on clutter.

The steps come in a camera's order: blur in linear light, the gamma curve, noise, and JPEG. Blur
before gamma is what moves every edge toward its dark side.
"""

import cv2
import numpy as np

from ..geometry import batch
from ..geometry.batch import Array
from ..vision import aruco
from .scene import Scene

CELL = 16  # texture pixels a bit
GRID = 8  # image pixels between the rays that are computed exactly
OVERSAMPLE = 2
DARK, LIGHT = 30, 220
NOISE = 2.0  # grey levels
SLIDE = 256  # pixels by which the clutter and the noise can shift


class Renderer:
    def __init__(self, scene: Scene, dictionary: str, border_bits: int = 1) -> None:
        self._scene = scene
        self._width, self._height = scene.camera.size or (0, 0)
        self._random = np.random.default_rng([scene.settings.seed, 1])
        self._textures = []
        for id_ in scene.marker_ids:
            paper = np.pad(
                aruco.draw(dictionary, id_, CELL, border_bits), CELL, constant_values=255
            )
            paper = self._to_light(np.where(paper > 0, LIGHT, DARK).astype(np.uint8))
            self._textures.append(cv2.GaussianBlur(paper, (0, 0), 1.0))
        xs, ys = (range(0, length + 2 * GRID, GRID) for length in (self._width, self._height))
        self._rays = np.array([[scene.camera.ray((x, y)) for x in xs] for y in ys])
        shape = (self._height + SLIDE, self._width + SLIDE)
        self._clutter = self._make_clutter(shape)
        self._noise = np.round(self._random.normal(0, NOISE * scene.settings.noise, shape))
        self._noise = self._noise.astype(np.int16)

    def render(self, time: float) -> Array:
        """Return the 8-bit grey image at a time."""
        _, pitch, yaw = batch.log(self._scene.attitude(time))
        image = self._crop(self._clutter, 0.5 - yaw, 0.5 + pitch).copy()
        for texture, centre, quat in zip(self._textures, *self._scene.in_camera(time)):
            self._draw(image, texture, centre, batch.matrix(quat))
        noise = self._crop(self._noise, *self._random.random(2))
        image = cv2.add(image, noise, dtype=cv2.CV_8U)
        if quality := self._scene.settings.jpeg_quality:
            jpeg = cv2.imencode(".jpg", image, (cv2.IMWRITE_JPEG_QUALITY, quality))[1]
            image = cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE)
        return image

    def _draw(self, image: Array, texture: Array, centre: Array, R_camera_marker: Array) -> None:
        """Paint a marker where the rays meet its plane."""
        right, down, normal = R_camera_marker.T * np.array([[1.0], [-1.0], [-1.0]])
        texels = (len(texture) - 2 * CELL) / self._scene.settings.marker_size  # a metre
        half = 0.5 * len(texture) / texels
        outline = np.array(
            [centre + half * (a * right + b * down) for a in (-1, 1) for b in (-1, 1)]
        )
        if centre @ normal <= 0.0 or batch.unit(outline)[:, 2].min() < 0.5:
            return
        pixels = np.array([self._scene.camera.project(point) for point in outline.tolist()])
        left, top = np.maximum(pixels.min(axis=0) // GRID - 1, 0).astype(int) * GRID
        end_x, end_y = np.minimum(pixels.max(axis=0) + GRID, (self._width, self._height)).astype(
            int
        )
        if end_x <= left or end_y <= top:
            return
        rays = self._rays[top // GRID : end_y // GRID + 2, left // GRID : end_x // GRID + 2]
        hits = rays * (centre @ normal / (rays @ normal))[..., None] - centre
        coarse = (hits @ np.array([right, down]).T * texels + (len(texture) - 1) / 2).astype("f4")
        # Resizing centres each grid point in its block; cropping brings it back to its pixel.
        zoom = GRID * OVERSAMPLE
        fine = cv2.resize(coarse, None, fx=zoom, fy=zoom)
        start = (zoom - OVERSAMPLE) // 2
        region = image[top:end_y, left:end_x]
        canvas = cv2.resize(self._to_light(region), None, fx=OVERSAMPLE, fy=OVERSAMPLE)
        lookup = fine[start : start + canvas.shape[0], start : start + canvas.shape[1]]
        cv2.remap(texture, lookup, None, cv2.INTER_LINEAR, canvas, cv2.BORDER_TRANSPARENT)
        canvas = cv2.GaussianBlur(canvas, (0, 0), self._scene.settings.blur * OVERSAMPLE)
        light = cv2.resize(canvas, region.shape[::-1], interpolation=cv2.INTER_AREA)
        region[:] = self._to_grey(light)

    def _to_light(self, grey: Array) -> Array:
        gamma = self._scene.settings.gamma
        return grey if gamma == 1.0 else (grey.astype(np.float32) / 255.0) ** gamma

    def _to_grey(self, light: Array) -> Array:
        gamma = self._scene.settings.gamma
        return light if gamma == 1.0 else np.round(255.0 * light ** (1.0 / gamma))

    def _crop(self, sheet: Array, across: float, down: float) -> Array:
        left, top = (round(min(max(share, 0.0), 1.0) * SLIDE) for share in (across, down))
        return sheet[top : top + self._height, left : left + self._width]

    def _make_clutter(self, shape: tuple[int, int]) -> Array:
        """Shaded walls with boxes, discs and cables, which give a detector work to reject."""
        random = self._random
        sheet = cv2.resize(random.integers(90, 190, (4, 6)).astype(np.uint8), shape[::-1])
        for index in range(shape[0] * shape[1] // 8000):
            x, y, shade = (int(random.integers(limit)) for limit in (shape[1], shape[0], 255))
            width, height = (int(value) for value in random.integers(8, 120, 2))
            if index % 3 == 0:
                cv2.rectangle(sheet, (x, y), (x + width, y + height), shade, -1)
            elif index % 3 == 1:
                cv2.circle(sheet, (x, y), width // 3, shade, -1)
            else:
                cv2.line(sheet, (x, y), (x + 2 * width - 120, y + 2 * height), shade, 2)
        return cv2.GaussianBlur(sheet, (0, 0), 1.0)
