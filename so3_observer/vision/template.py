"""A linear model of how one marker's pattern looks, for direct image alignment.

The marker is sampled on a regular grid in its own coordinates u and v, which run from -1 to 1
across its square. The samples are regressed on the blurred pattern and on its derivatives by the
warp (inverse compositional alignment, as by Baker and Matthews), by the light, by the blur and by
the tone curve. The last matter most: blur and gamma move every edge toward its dark side. Edges
between the cells face both ways, so that shift is told from a change of size.
"""

from functools import cache
from math import erf

import numpy as np

from ..geometry.batch import Array

SAMPLES = 3  # along a cell: one on its edge, and two inside
POWERS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1), (1, 2), (3, 0), (0, 3))
"""Of u and v in the warp's polynomial. Beyond a homography, they follow the lens and bent paper."""

WARP = 2 * len(POWERS)
CONTRAST, BLUR = WARP, slice(WARP + 1, WARP + 3)
"""The coefficients begin with the warp's step along u and v, the contrast, and the change in the
blur's variances. The first and the last are in grey levels: divide them by the contrast."""

MAX_UNKNOWN = 0.1  # of a sample's shade that may come from cells of either shade
NOISE = 0.02  # of a sample, as a share of the contrast
BEND_SIGMAS = (0.2, 0.3)  # of the second and third powers, for a marker as wide as the image


def grid(width: int) -> Array:
    """Return the samples' places along a pattern, in cells from its middle.

    They end inside its outermost cells, beyond which nothing is known.
    """
    count = SAMPLES * (width - 1)
    return (np.arange(count) - 0.5 * (count - 1)) / SAMPLES


def monomials(u: Array, v: Array) -> Array:
    return np.array([np.ravel(u**i * v**j) for i, j in POWERS], np.float32)


class Template:
    """`design` has a row for each coefficient, and a column for each sample."""

    def __init__(self, pattern: Array, cells: int, blur: tuple[float, float]) -> None:
        """`pattern` is 0 for black, 1 for white and NaN for either; its square has `cells` a side.

        `blur` has the sigmas along u and v, in cells.
        """
        across, down = (_cell_profiles(len(pattern), sigma) for sigma in blur)
        unknown = np.isnan(pattern)
        blurred = down[:, None] @ np.where(unknown, 1, pattern) @ across.swapaxes(1, 2)
        blurred = blurred.reshape(3, 3, -1)  # by the order of the derivative along v, and along u
        shade, slopes = blurred[0, 0], blurred[[0, 1], [1, 0]]
        powers, on_edge = _grid_monomials(len(pattern), cells), shade * (1.0 - shade)
        unknown_share = (down[0] @ unknown @ across[0].T).ravel()
        self.is_used = (unknown_share < MAX_UNKNOWN).astype(np.float32)
        upright = (slopes[0] ** 2 - slopes[1] ** 2) / ((slopes**2).sum(axis=0) + 0.01)
        photometric = [
            shade,
            0.5 * blurred[0, 2],  # by the blur's covariance
            0.5 * blurred[2, 0],
            blurred[1, 1],
            *powers[:3],  # the black level and its gradient
            *powers[1:3] * shade,  # the gradient of the light
            on_edge,  # the tone curve
            on_edge * (1.0 - 2.0 * shade),
            on_edge * upright,  # Motion blurs one kind of edge more, and so moves it further.
            unknown_share,
        ]
        by_warp = (-0.5 * cells * slopes[:, None] * powers).reshape(WARP, -1)
        self.design = np.vstack([by_warp, photometric]) * self.is_used
        self._information = self.design @ self.design.T
        self._inverses: dict[int, Array] = {}

    def inverse(self, octave: int, weights: Array = None) -> Array:
        """Return that of the normal equations, for a marker 2 ** octave as wide as the image."""
        if weights is None and octave in self._inverses:
            return self._inverses[octave]
        prior = _prior_information(2.0**octave, len(self.design))
        if weights is not None:
            return np.linalg.inv((self.design * weights) @ self.design.T + prior)
        return self._inverses.setdefault(octave, np.linalg.inv(self._information + prior))


@cache
def _grid_monomials(width: int, cells: int) -> Array:
    return monomials(*np.meshgrid(*[grid(width) * 2.0 / cells] * 2))


@cache
def _cell_profiles(width: int, sigma: float) -> Array:
    """Return (3, samples, cells): each blurred cell, and its first two derivatives."""
    z = (grid(width)[:, None] - (np.arange(1, width) - 0.5 * width)) / sigma
    density = np.exp(-0.5 * z * z) / (2.0 * np.pi) ** 0.5 / sigma
    steps = np.array([0.5 + 0.5 * np.vectorize(erf)(z / 2.0**0.5), density, -z * density / sigma])
    steps = np.pad(steps, ((0, 0), (0, 0), (1, 1)))
    steps[0, :, 0] = 1.0  # The outermost cells go on for ever.
    return -np.diff(steps).round(5).astype(np.float32)  # Subnormal tails would be slow.


@cache
def _prior_information(share: float, size: int) -> Array:
    """A homography is free. A lens bends a marker the less, the smaller it is in the image."""
    along_u, along_v = (dict(zip(POWERS, rows)) for rows in np.split(np.eye(WARP, size), 2))
    second = [
        along_u[0, 2],
        along_v[2, 0],
        along_u[2, 0] - along_v[1, 1],
        along_v[0, 2] - along_u[1, 1],
    ]
    third = [axis[power] for axis in (along_u, along_v) for power in POWERS if sum(power) == 3]
    roots = NOISE * np.vstack(
        [np.divide(second, BEND_SIGMAS[0] * share), np.divide(third, BEND_SIGMAS[1] * share**2)]
    )
    return roots.T @ roots + NOISE**2 * np.eye(size)  # The ridge is for a term that nothing shows.
