"""Which given values a fit refutes: the markers' sizes and inset, the lens, the gyro's matrix.

One is refuted only if it is off by several sigmas, and by enough to matter.
"""

from dataclasses import dataclass, field

import numpy as np

from ..geometry.batch import Array
from ..models.imu import GYRO_SCALE_SIGMA
from .least_squares import HELD, Prior, State, sigmas
from .marker_terms import Corners
from .optics import Correction
from .path import Path
from .unknowns import INSET_SIGMA, SIZE_SIGMA

MIN_EXCITATION = 0.05  # rad/s of changing rate about an axis, that it takes to show its scale
SIGNIFICANT = 4.0  # sigmas
LIKELY = 2.0  # sigmas, for what is set free with no blame on any part of the rig
RULER = 2.0  # on the sigma of a common size: a shaken IMU is biased by a few of its sigmas
ANY_GYRO, ANY_SIZE, ANY_OWN_SIZE = 0.3, 0.5, 0.2  # shares, beforehand
ANY_LENS = (0.2, 0.05, 0.2, 0.2, 0.2)
GYRO_TOLERANCE = 0.015  # of its matrix; common gyros are within this, and do no harm
SIZE_TOLERANCE, OWN_SIZE_TOLERANCE = 0.03, 0.05  # shares; a detector's threshold gives a percent
LENS_TOLERANCES = (0.02, 0.01, 0.02, 0.02, 0.01)  # the last is rad at the outermost marker
INSET_TOLERANCE = 3e-4
"""In rad, or 0.15 px of a common camera. Corners have errors of 0.05 px that change with the range.
The fit would take those for a smaller inset than this, and spoil the scale by a percent."""


@dataclass
class Findings:
    gyro: bool = False
    gyro_columns: list[int] = field(default_factory=list)  # of its matrix, that are determined
    size: bool = False  # of all the markers
    aspect: bool = False  # of all the markers; a printer scales along its feed and across it apart
    own_sizes: list[int] = field(default_factory=list)  # rows of markers
    focal: list[int] = field(default_factory=list)  # cameras of which nothing else is off
    lenses: list[int] = field(default_factory=list)  # the other cameras that do not fit
    insets: list[int] = field(default_factory=list)  # cameras whose corners lie inside the square
    unsure_insets: Array = None  # rad for each camera: the RMS of one that is left at zero

    def any(self) -> bool:
        return any(
            (
                self.gyro,
                self.size,
                self.aspect,
                self.own_sizes,
                self.focal,
                self.lenses,
                self.insets,
            )
        )

    def priors(self, given: dict[str, Prior], wide: dict[str, Prior]) -> dict[str, Prior]:
        places = (
            (
                "imu.gyro_matrix",
                (0, [n for n in range(9) if self.gyro and n % 3 in self.gyro_columns]),
            ),
            ("size", [0] * self.size),
            ("print.aspect", [0] * self.aspect),
            ("marker.size", self.own_sizes),
            ("camera.lens", (self.focal, 0)),
            ("camera.lens", self.lenses),
            ("camera.inset", self.insets),
        )
        result = {name: Prior(mean, sigma.copy()) for name, (mean, sigma) in given.items()}
        for name, place in places:
            if name in result:
                result[name].sigma[place] = wide[name].sigma[place]
        return result


def gyro_sigmas(path: Path) -> Array:
    """Return how far each element of the matrix may be off, if the rig has turned about its axis.

    About the others, any matrix could pass the gyro's noise off as motion.
    """
    start, end = path.times[:-1], path.times[1:]
    covariance = np.cov(path.raw_sums(start, end)[:, :3].T / (end - start)) + 1e-12 * np.eye(3)
    has_turned = np.linalg.inv(covariance).diagonal() < MIN_EXCITATION**-2
    return np.tile(np.where(has_turned, ANY_GYRO, GYRO_SCALE_SIGMA), 3)


def opened(
    priors: dict[str, Prior], path: Path, has_scale: bool, doubts_lens: bool
) -> dict[str, Prior]:
    wide: dict[str, Array] = {"marker.size": ANY_OWN_SIZE, "camera.inset": INSET_SIGMA}
    wide["print.aspect"] = SIZE_SIGMA
    wide |= {"imu.gyro_matrix": gyro_sigmas(path)} if path.imu is not None else {}
    wide |= {"size": ANY_SIZE} if has_scale else {}
    result = priors | {
        name: Prior(mean, np.full_like(sigma, wide[name]))
        for name, (mean, sigma) in priors.items()
        if name in wide
    }
    if doubts_lens:
        mean, sigma = priors["camera.lens"]
        result["camera.lens"] = Prior(mean, np.tile(ANY_LENS, (len(sigma), 1)))
    return result


def refuted(state: State, errors: State, priors: dict[str, Prior], corners: Corners) -> Findings:
    """`state` and `errors` are those of a fit with the `opened` priors."""
    found = Findings()
    insets, spreads = state["camera.inset"][:, 0], sigmas(errors["camera.inset"])[:, 0]
    is_likely = insets > np.maximum(LIKELY * spreads, INSET_TOLERANCE)  # as blur and gamma make it
    off = is_likely | _is_off(insets, spreads, INSET_TOLERANCE)
    found.insets = np.flatnonzero(off).tolist()
    found.unsure_insets = np.where(off, 0.0, np.hypot(insets, spreads).clip(0.0, INSET_TOLERANCE))
    # Upright markers show the print's aspect ratio and the lens's only as their sum.
    aspect, draws = (
        part["print.aspect"][..., 0, 0] + part["camera.lens"][..., 0, 1] for part in (state, errors)
    )
    found.aspect = bool(abs(aspect) > LIKELY * sigmas(draws))
    if "imu.gyro_matrix" in errors:
        spreads = sigmas(errors["imu.gyro_matrix"]).reshape(3, 3)
        off = _is_off(state["imu.gyro_matrix"].reshape(3, 3) - np.eye(3), spreads, GYRO_TOLERANCE)
        was_free = priors["imu.gyro_matrix"].sigma[0, :3] == ANY_GYRO
        determined = (was_free & (spreads.max(axis=0) < GYRO_TOLERANCE)) | off.any(axis=0)
        found.gyro, found.gyro_columns = bool(off.any()), np.flatnonzero(determined).tolist()
    rows = np.unique(corners.markers[corners.views.has_corners])
    if len(rows):
        sizes, draws = (
            (part["size"] + part["marker.size"])[..., rows, 0] for part in (state, errors)
        )
        common, common_draws = np.median(sizes), np.median(draws, axis=1, keepdims=True)
        found.size = bool(_is_off(common, RULER * sigmas(common_draws), SIZE_TOLERANCE).any())
        tolerance = OWN_SIZE_TOLERANCE * (1.0 + common)
        off = _is_off(sizes - common, sigmas(draws - common_draws), tolerance)
        found.own_sizes = rows[off].tolist()
    if isinstance(corners.optics, Correction):
        reach = np.ones(Correction.size)
        reach[-1] = np.percentile(1.0 - corners.views.rays[..., 2] ** 2, 99) ** 1.5 + 1e-9
        off = _is_off(state["camera.lens"], sigmas(errors["camera.lens"]), LENS_TOLERANCES / reach)
        found.lenses = np.flatnonzero(off[:, 1:].any(axis=1)).tolist()
        found.focal = [n for n in np.flatnonzero(off[:, 0]).tolist() if n not in found.lenses]
    return found


def restored(state: State, priors: dict[str, Prior]) -> State:
    """Return the state with the doubted values that are held again as they were given."""
    result = state | {"size": state["size"] + np.median(state["marker.size"])}
    result["marker.size"] = state["marker.size"] - np.median(state["marker.size"])
    for name in ("marker.size", "print.aspect", "camera.lens", "camera.inset"):
        result[name] = np.where(priors[name].sigma > HELD, result[name], priors[name].mean)
    return result


def _is_off(change: Array, sigma: Array, tolerance: Array) -> Array:
    return np.abs(change) > np.maximum(SIGNIFICANT * sigma, tolerance)
