"""Sub-pixel corners from the whole marker: its known pattern is aligned with the image.

A marker's coordinates go through a polynomial warp, and then through the homography of its rough
corners. Gauss-Newton steps improve the warp. All markers of an image take each step together,
since NumPy's overhead would else be most of the cost.
"""

from collections.abc import Callable
from functools import lru_cache

import cv2
import numpy as np

from ..geometry.batch import Array
from .aruco import Detection
from .template import BLUR, CONTRAST, POWERS, SAMPLES, WARP, Template, grid, monomials

MIN_CELL = 1.25  # pixels; smaller cells are not resolved
MAX_SPACING = 1.7  # pixels between samples across an edge; in larger cells, several are averaged
FIRST_BLUR = 0.8  # pixels: a focused lens, the pixel's own area, and the interpolation
BLURS = np.array([0.15, 0.3, 0.52])  # cells; a template is made for the nearest of these
CONVERGED = (0.25, 0.05)  # pixels or cells of a step; the next would be about a tenth of it
COVERED = 0.4  # residual, as a share of the contrast, at which a sample has lost all its weight
CLEAN = 0.05  # RMS residual, likewise, below which no cover is looked for; one cell gives more
TOUCHING = 2.0  # pixels from the image's edge, within which an outline may be cut
MAX_STEPS = 8
MAX_TEMPLATES = 256  # that are kept, of about 0.1 MB each

_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)], np.float32)
_AT_CORNERS = monomials(*_SQUARE.T)
_IDENTITY = np.eye(len(POWERS), dtype=np.float32)[[1, 2, 0]]  # the warp that gives (u, v, 1)
_BLUR_BORDERS = BLURS[1:] * BLURS[:-1]  # as variances


class PatternFit:
    def __init__(self, pattern_of: Callable[[int], Array], cells: int) -> None:
        """`pattern_of` gives an id's pattern as a Template takes it, with its surrounding cells."""
        self.cells, self.width = cells, len(pattern_of(0))
        self.template = lru_cache(MAX_TEMPLATES)(
            lambda id_, blur_u, blur_v: Template(pattern_of(id_), cells, BLURS[[blur_u, blur_v]])
        )

    def refine(self, grey: Array, found: list[Detection]) -> list[Detection]:
        """Return the detections with better corners. Where the fit fails, the outline's stay."""
        if not found:
            return found
        corners = _Alignment(self, grey, found).corners()
        return [Detection(item.id, own) for item, own in zip(found, corners)]


class _Alignment:
    """The markers of one image. Arrays have a row for each, and `rows` are those still moving."""

    def __init__(self, fit: PatternFit, grey: Array, found: list[Detection]) -> None:
        self._fit, self._grey, self._ids = fit, grey, [item.id for item in found]
        self._rough = rough = np.array([item.corners for item in found], np.float32)
        sides = np.hypot(*(rough - rough[:, [1, 2, 3, 0]]).T).T + 1e-3
        self._cell = cell = (sides[:, :2] + sides[:, 2:]) / (2 * fit.cells)  # pixels along u and v
        self._widest = widest = cell.max(axis=1)
        self._tolerances = np.maximum(CONVERGED[0] / widest, CONVERGED[1])
        self._subsamples = counts = np.ceil(widest / (SAMPLES * MAX_SPACING)).astype(int)
        self._octaves = np.log2(widest * fit.cells / max(grey.shape)).round().astype(int).tolist()
        averaging = (1.0 - counts[:, None] ** -2.0) / (12 * SAMPLES**2)
        self._blurs = _BLUR_BORDERS.searchsorted((FIRST_BLUR / cell) ** 2 + averaging)
        homographies = [cv2.getPerspectiveTransform(_SQUARE, square) for square in rough]
        self._homographies = np.array(homographies, np.float32)
        self._mappings = self._homographies @ _IDENTITY  # from the monomials to (x, y, 1) * depth
        self._last_moves = np.zeros((len(found), 2, 4), np.float32)  # of the corners, in u and v
        self._visible = self._cut_off()
        self._weights = dict(self._visible)  # of the markers whose samples are not all alike
        self._is_covered = np.zeros(len(found), bool)

    def corners(self) -> Array:
        is_fitted = self._cell.min(axis=1) >= MIN_CELL
        rows = np.flatnonzero(is_fitted)
        for _ in range(MAX_STEPS):
            if not len(rows):
                break
            rows = rows[self._step(rows)]
        is_fitted[rows] = False
        points = self._mappings @ _AT_CORNERS
        corners = (points[:, :2] / points[:, 2:]).swapaxes(1, 2)
        is_fitted &= np.abs(corners - self._rough).max(axis=(1, 2)) < self._widest
        return np.where(is_fitted[:, None, None], corners, self._rough)

    def _step(self, rows: Array) -> Array:
        """Take one Gauss-Newton step, and return which of the markers need another."""
        shades, blurs = self._sample(rows), self._blurs[rows]
        templates, inverses, sums = [], [], []
        for row, blur, own in zip(rows.tolist(), blurs.tolist(), shades):
            template, weights = self._fit.template(self._ids[row], *blur), self._weights.get(row)
            own *= template.is_used
            templates.append(template)
            inverses.append(template.inverse(self._octaves[row], weights))
            sums.append(template.design.dot(own if weights is None else own * weights))
        projected = np.array(sums)
        found = (np.array(inverses) @ projected[..., None])[..., 0].astype(np.float32)
        contrasts = np.maximum(found[:, CONTRAST, None], 1.0)
        variances = BLURS[blurs] ** 2 + found[:, BLUR] / contrasts
        # A template is only ever changed for a softer one, or two would take turns for ever.
        softer = _BLUR_BORDERS.searchsorted(variances) > blurs
        self._blurs[rows] += softer
        moved = self._move(rows, (found[:, :WARP] / contrasts).reshape(len(rows), 2, -1))
        goes_on = (moved > self._tolerances[rows]) | softer.any(axis=1)
        # The normal equations give the sum of the squared residuals, which spares most a look.
        squares = np.einsum("ij,ij->i", shades, shades) - np.einsum("ij,ij->i", found, projected)
        is_clean = squares < shades.shape[1] * (CLEAN * contrasts[:, 0]) ** 2
        # A covered marker is weighed again while it moves, and any other once it is at rest.
        for n in np.flatnonzero(np.where(self._is_covered[rows], goes_on, ~(goes_on | is_clean))):
            row, residuals = rows[n], np.abs(shades[n] - found[n].dot(templates[n].design))
            residuals *= self._visible.get(row, 1.0) / (COVERED * contrasts[n])
            if goes_on[n] or residuals.max() > 1.0:
                self._weights[row] = _tukey_weights(residuals) * self._visible.get(row, 1.0)
                self._is_covered[row] = goes_on[n] = True
        return goes_on

    def _move(self, rows: Array, steps: Array) -> Array:
        """Apply the warps' steps, and return how far they move the corners, in cells."""
        moves, last = steps @ _AT_CORNERS, self._last_moves[rows]
        # A camera that sharpens makes edges steeper than any template's, and the steps overshoot.
        # The share by which a step takes back the last one says how much (Aitken's method).
        back = -np.einsum("nij,nij->n", moves, last) / (np.einsum("nij,nij->n", last, last) + 1e-12)
        damping = 1.0 / (1.0 + np.minimum(np.maximum(back, 0.0), 1.0))[:, None, None]
        self._last_moves[rows] = moves = damping * moves
        self._mappings[rows] += self._homographies[rows, :, :2] @ (damping * steps)
        return 0.5 * self._fit.cells * np.abs(moves).max(axis=(1, 2))

    def _pixels(self, rows: Array, count: int) -> Array:
        """Return x and y, each with `count` rows of subsamples for each marker."""
        powers = _subsample_monomials(self._fit.width, self._fit.cells, count)
        points = self._mappings[rows].swapaxes(0, 1).reshape(-1, len(POWERS)).dot(powers)
        points = points.reshape(3, len(rows) * count, -1)
        return np.divide(points[:2], points[2], out=points[:2])

    def _sample(self, rows: Array) -> Array:
        counts = self._subsamples[rows]
        shades = np.empty((len(rows), (SAMPLES * (self._fit.width - 1)) ** 2), np.float32)
        for count in set(counts.tolist()):
            own = counts == count
            x, y = self._pixels(rows[own], count)
            values = cv2.remap(self._grey, x, y, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
            total = values[::count].astype(np.float32)
            for part in range(1, count):
                total += values[part::count]
            shades[own] = total / count
        return shades

    def _cut_off(self) -> dict[int, Array]:
        """Return which samples are inside the image, for the markers that touch its edge.

        Beside the others, the image's last pixels are the white margin, and stand for its rest.
        """
        last, visible = np.subtract(self._grey.shape[::-1], 1), {}
        touches = np.minimum(self._rough, last - self._rough) < TOUCHING
        for row in np.flatnonzero(touches.any(axis=(1, 2))).tolist():
            x, y = self._pixels(np.array([row]), 1)[:, 0]
            inside = (x >= 0.0) & (y >= 0.0) & (x <= last[0]) & (y <= last[1])
            visible[row] = inside.astype(np.float32)
        return visible


@lru_cache(32)
def _subsample_monomials(width: int, cells: int, count: int) -> Array:
    """Spread each sample on its box's diagonals, which cross both kinds of edge evenly.

    Pairs of subsamples take turns on the two diagonals, since one alone would shear the marker.
    """
    offsets = ((np.arange(count) + 0.5) / count - 0.5) / SAMPLES
    pairs = np.minimum(np.arange(count), np.arange(count)[::-1])
    spread = np.array([offsets, np.where(np.isin(pairs % 4, (1, 2)), -offsets, offsets)])
    u, v = np.array(np.meshgrid(grid(width), grid(width)))[:, None] + spread[..., None, None]
    return monomials(u * 2.0 / cells, v * 2.0 / cells)


def _tukey_weights(residuals: Array) -> Array:
    """A cover may have an edge's own grey, and then shows only in the samples beside that edge."""
    side = round(len(residuals) ** 0.5)
    nearby = cv2.dilate(residuals.reshape(side, side), None).ravel()
    nearby /= max(1.0, 2.0 * nearby.mean())  # In a noisy image, most samples must still count.
    return np.maximum(1.0 - nearby * nearby, 0.0) ** 2
