"""Finds, fits and reads many markers at once.

OpenCV's detector works square by square, which is slow in a crowded picture, and it cannot be told
where to look. These steps take an array of squares, (n, 4, 2) pixels in clockwise order.
"""

import cv2
import numpy as np

from ..geometry.batch import Array
from . import aruco
from .aruco import Detection

WINDOW, OFFSET = 15, 7  # pixels and grey levels of the adaptive threshold
LEAST_CELL = 1.5  # pixels a bit
OUTLINE_TOLERANCE = 0.04  # of the perimeter, by which an outline may miss a square
HULL_POINTS = 64  # of an outline, at most; sorting them all is a sixth of the search's time
ALONG = np.linspace(-0.4, 0.4, 12, dtype=np.float32)  # where each edge is crossed
ACROSS = np.linspace(-1.0, 1.0, 9, dtype=np.float32)  # of the reach
REACH = (1.5, 5.0)  # pixels; between these it is most of a bit
MAX_WRONG_BITS = 2  # as in AprilTag 3
MAX_LIGHT_BORDER = 0.15  # the share of the border's bits
LEAST_MARGIN = 0.3  # of the contrast, on each side
LEAST_CONTRAST = 12.0  # grey levels
SHARPENING = 0.25  # of the Laplacian over the bits, against blur; as in AprilTag 3
_NEXT, _PREVIOUS = [1, 2, 3, 0], [3, 0, 1, 2]
_MIDDLES = 0.5 * (ACROSS[1:] + ACROSS[:-1])


def outlines(grey: Array, cells: int, shrink: int, erode: bool = False) -> Array:
    """Return the dark, roughly square outlines that a smaller copy of the picture shows.

    `erode` parts squares that touch at their corners, as on a Kalibr board. It needs a thick
    border.
    """
    if shrink > 1:
        grey = cv2.resize(grey, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
    # This is OpenCV's adaptiveThreshold, in two thirds of its time.
    means = cv2.blur(grey, (WINDOW, WINDOW), borderType=cv2.BORDER_REPLICATE)
    dark = cv2.threshold(cv2.subtract(means, grey), OFFSET - 1, 1, cv2.THRESH_BINARY)[1]
    if erode:
        dark = cv2.erode(dark, np.ones((2, 2), np.uint8))
    least, found = LEAST_CELL * cells, []
    for contour in cv2.findContours(dark, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]:
        # The outline of a hole runs the other way round.
        if len(contour) < 2.5 * least or (area := -cv2.contourArea(contour, True)) < 0.5 * least**2:
            continue
        hull = cv2.convexHull(contour[:: len(contour) // HULL_POINTS + 1].copy())
        polygon = cv2.approxPolyDP(hull, OUTLINE_TOLERANCE * cv2.arcLength(hull, True), True)
        if len(polygon) == 4 and area > 0.3 * cv2.contourArea(polygon):
            found.append(polygon)
    squares = np.array(found, np.float32).reshape(-1, 4, 2)
    # An outline runs through the middle of the outermost dark pixels.
    outward = squares - squares.mean(axis=1, keepdims=True)
    squares += 0.7 * (1 + erode) * outward / np.linalg.norm(outward, axis=2, keepdims=True)
    return shrink * (squares + 0.5 - 0.5 * erode) - 0.5


def window(grey: Array, points: Array, margin: float) -> tuple[Array, tuple[int, int]]:
    """Return the part of an image around some points, and its origin."""
    xs, ys = zip(*points.tolist())
    left, top = max(int(min(xs) - margin), 0), max(int(min(ys) - margin), 0)
    right, bottom = max(int(max(xs) + margin), 0), max(int(max(ys) + margin), 0)
    return grey[top:bottom, left:right], (left, top)


def fit_edges(grey: Array, squares: Array, cells: int) -> Array:
    """Move each edge onto the step from dark to light, and return where the edges cross."""
    points = squares[..., 0] + 1j * squares[..., 1]
    edges = points[:, _NEXT] - points
    lengths = np.abs(edges) + 1e-6
    middles, normals = points + 0.5 * edges, -1j * edges / lengths
    # A bit's width across an edge follows from the length of the next edge.
    reach = np.clip(0.7 / cells * lengths[:, _NEXT], *REACH)
    places = (middles[..., None] + edges[..., None] * ALONG)[..., None]
    shades = _sample(grey, places + (normals * reach)[..., None, None] * ACROSS)
    steps = np.maximum(shades[..., 1:] - shades[..., :-1], 0.0) ** 2
    weights = steps @ np.ones_like(_MIDDLES) + 1e-3
    pulls = steps @ _MIDDLES * reach[..., None]
    # The weighted straight line, offset = a + b * along, for each edge.
    total, first, second = weights.sum(axis=2), weights @ ALONG, weights @ ALONG**2
    pull, turn = pulls.sum(axis=2), pulls @ ALONG
    slopes = (total * turn - first * pull) / (total * second - first * first + 1e-6)
    middles = middles + normals * (pull - slopes * first) / total
    edges = edges + normals * slopes
    before = edges[:, _PREVIOUS].conj()
    along = (before * (middles[:, _PREVIOUS] - middles)).imag / ((before * edges).imag + 1e-6)
    corners = middles + along * edges
    return np.stack([corners.real, corners.imag], axis=-1)


class CodeReader:
    def __init__(self, dictionary: str, border_bits: int) -> None:
        words = aruco.dictionary(dictionary)
        self.cells = cells = words.markerSize + 2 * border_bits
        self._inner = slice(border_bits, cells - border_bits)
        codes = np.array([aruco.draw(dictionary, id_, 1) for id_ in range(len(words.bytesList))])
        turns = np.stack([np.rot90(codes[:, 1:-1, 1:-1], -n, (1, 2)) for n in range(4)], axis=1)
        self._codes = np.where(turns, 1, -1).astype(np.float32).reshape(4 * len(codes), -1).T.copy()
        self._exact = {row.tobytes(): n for n, row in reversed(list(enumerate(self._codes.T)))}
        # OpenCV states no correction for the AprilTag families, whose names end in their distance.
        distance = dictionary.upper().rpartition("H")[2]
        correctable = (int(distance) - 1) // 2 if distance.isdecimal() else words.maxCorrectionBits
        self._wrong_bits = min(int(0.5 * correctable), MAX_WRONG_BITS)
        centres = (np.arange(-1, cells + 1, dtype=np.float32) + 0.5) / cells
        self._across, self._down = (axis.ravel() for axis in np.meshgrid(centres, centres))
        self._border = np.ones((cells, cells), np.float32)
        self._border[self._inner, self._inner] = 0.0
        self._border = self._border.ravel() / self._border.sum()

    def read(self, grey: Array, squares: Array) -> list[Detection]:
        """Return the markers of those squares that hold a code, with their corners in order."""
        count, side = len(squares), self.cells + 2
        shades = _sample(grey, self._bit_places(squares)).reshape(count, side, side)
        bits = shades[:, 1:-1, 1:-1]
        around = (
            shades[:, :-2, 1:-1] + shades[:, 2:, 1:-1] + shades[:, 1:-1, :-2] + shades[:, 1:-1, 2:]
        )
        dark = bits.reshape(count, -1) @ self._border
        margins = np.concatenate(
            [shades[:, [0, -1], 1:-1], shades[:, 1:-1, [0, -1]].swapaxes(1, 2)], 1
        )
        margins = margins.mean(axis=2)
        light = 0.25 * margins.sum(axis=1)
        sharp = bits + SHARPENING * (4.0 * bits - around)
        is_light = sharp > (0.5 * (dark + light))[:, None, None]
        signs = (
            2.0 * is_light[:, self._inner, self._inner].reshape(count, -1).astype(np.float32) - 1.0
        )
        # A side with no light margin is the picture's edge, or whatever hides the rest.
        good = margins.min(axis=1) - dark > LEAST_MARGIN * (light - dark)
        good &= is_light.reshape(count, -1) @ self._border <= MAX_LIGHT_BORDER
        good &= (light - dark > LEAST_CONTRAST) & (np.abs(signs.sum(axis=1)) < signs.shape[1] - 2)
        good &= ((squares > -0.5) & (squares < np.subtract(grey.shape[::-1], 0.5))).all(axis=(1, 2))
        codes = self._nearest_codes(signs[good])
        turned = squares[np.flatnonzero(good)[:, None], _ORDERS[codes % 4]]
        return [Detection(code // 4, own) for code, own in zip(codes.tolist(), turned) if code >= 0]

    def _nearest_codes(self, signs: Array) -> Array:
        """Return four times the id plus the quarter turns, or -1 where too many bits are wrong."""
        codes = np.array([self._exact.get(row.tobytes(), -1) for row in signs], int)
        if len(misread := np.flatnonzero(codes < 0)):
            matches = signs[misread] @ self._codes
            is_near = matches.max(axis=1) >= signs.shape[1] - 2 * self._wrong_bits
            codes[misread] = np.where(is_near, matches.argmax(axis=1), -1)
        return codes

    def _bit_places(self, squares: Array) -> Array:
        """Map the bits' centres through the homography from the unit square to each square."""
        a, b, c, d = (squares[..., 0] + 1j * squares[..., 1]).T[..., None]
        right, down, bend = b - c, d - c, a - b + c - d
        area = (right.conj() * down).imag + 1e-6
        g, h = (bend.conj() * down).imag / area, (right.conj() * bend).imag / area
        u, v = self._across, self._down
        depth = np.maximum(1.0 + g * u + h * v, 0.05)
        return (a + (b - a + g * b) * u + (d - a + h * d) * v) / depth


_ORDERS = np.array([np.roll(np.arange(4), -turns) for turns in range(4)])


def _sample(grey: Array, places: Array) -> Array:
    """Return the shades at places given as complex numbers, x + iy."""
    lookup = places.astype(np.complex64).view(np.float32).reshape(len(places), -1, 2)
    shades = cv2.remap(grey, lookup, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return shades.reshape(places.shape).astype(np.float32)
