"""An image against the estimate: its residuals, and what they sum to once they are weighed.

With a given position and centres alone, this is the paper's e_R, in plain floats. Corners, or a
position that is estimated, take the general form over arrays.
"""

from collections.abc import Sequence
from math import asin, dist, hypot, pi
from typing import NamedTuple

import numpy as np

from ...geometry import batch, so3
from ...geometry.batch import Array
from ...geometry.resection import linearise
from ...geometry.so3 import Floats
from ...paper.law import world_error
from ..evidence import ATTITUDE, POSE, Evidence, Moment
from ..gains import RICCATI
from ..inertial_state import InertialState
from ..state import AttitudeState

LINEAR = 0.02  # rad; a correction that moves the directions further is linearised again
MAX_ITERATIONS = 6
OVERHEAD = 0.995  # the cosine from the vertical within which a centre shows no heading


class MarkerView(NamedTuple):
    """One marker in one image."""

    id: int
    point: Floats  # its centre in the world frame, m
    ray: Floats  # unit vector to it as the camera saw it, IMU frame
    corner_points: Sequence[Floats] = ()  # four of each, or none
    corner_rays: Sequence[Floats] = ()


class Image(NamedTuple):
    """For the attitude filter, the views' points are measured from the camera."""

    time: float
    views: Sequence[MarkerView]
    camera: str = ""
    lever_arm: Floats = so3.ZERO  # from the IMU to the camera, IMU frame, m
    position_variance: float = 0.0  # m^2 on each axis, of a position that is given
    marker_scale: float = 1.0  # on the distances between a marker's corners


class Comparison:
    """The lists have one entry a marker. `errors` are angles, and `residuals` are s x m."""

    def __init__(self, state: AttitudeState, image: Image, time: float) -> None:
        self.image = image
        self.moment: Moment = state.at(time)
        self.inertial = isinstance(state, InertialState)
        self.part: slice | list[int] = POSE if self.inertial else ATTITUDE
        self.covariance = state.covariance
        if time == state.time and not self.inertial:
            self.uncertainty = state.covariance[ATTITUDE, ATTITUDE]
        else:
            observation = self.moment.transition[self.part]
            self.uncertainty = observation.dot(state.covariance).dot(observation.T)
        self.with_corners = [index for index, view in enumerate(image.views) if view.corner_rays]
        self.residuals: list[Floats] = []
        self.distances: list[float] = []
        self.spreads: list[float] = []  # the square that the estimate's own error explains
        self.off_vertical: list[float] = []  # the sine's square
        self.errors = [pi if chord > 2.0 else 2.0 * asin(0.5 * chord) for chord in self._compare()]
        # The gate fills these in.
        self.passed: list[bool] = []
        self.fitting = 0
        self.ratio = 0.0  # the best marker's error over its gate
        self.centre_weights: list[float] = []  # 1 / variance; 0 for what is left out
        self.shape_weights: list[float] = []  # likewise, for each marker with corners

    def vouches(self) -> bool:
        """Return whether the markers that passed are enough to speak for the estimate.

        A lone centre cannot speak for an estimated position: any place along its ray would fit.
        """
        needed = 2 if self.inertial else 1
        return sum(self.passed) >= needed or any(self.passed[index] for index in self.with_corners)

    def shapes(self) -> list[tuple[float, float]]:
        """Return each shape's sum of squares, and how much of it the estimate's error explains."""
        return []

    def evidence(self, law_scale: float = 0.0, interval: float = 0.0) -> Evidence:
        """The arguments are for the paper's law, and are passed on."""
        terms = zip(self._references, self._measured, self.centre_weights)
        error, (xx, xy, xz, yy, yz, zz) = world_error(terms)
        values = np.array((xx, xy, xz, xy, yy, yz, xz, yz, zz, *error)).reshape(4, 3)
        return Evidence(self.moment, ATTITUDE, values[:3], values[3], law_scale, interval)

    def shows_heading(self) -> bool:
        """Return whether a marker that passed is off the vertical, or has corners."""
        for view, passed, sine_squared in zip(self.image.views, self.passed, self.off_vertical):
            if passed and (view.corner_rays or sine_squared > 1.0 - OVERHEAD**2):
                return True
        return False

    def _compare(self) -> list[float]:
        """Fill the lists in, and return the chords from each reference to its measurement."""
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = self.uncertainty.tolist()
        self._references: list[Floats] = []
        self._measured: list[Floats] = []  # in the world frame
        chords, quat = [], self.moment.quat_xyzw
        for view in self.image.views:
            x, y, z = view.point
            distance = hypot(x, y, z) + 1e-12
            x, y, z = reference = (x / distance, y / distance, z / distance)
            measured = so3.rotate(quat, view.ray)
            along = (
                xx * x * x + yy * y * y + zz * z * z + 2.0 * (xy * x * y + xz * x * z + yz * y * z)
            )
            self._references.append(reference)
            self._measured.append(measured)
            self.residuals.append(so3.cross(reference, measured))
            self.distances.append(distance)
            self.spreads.append(abs(xx + yy + zz - along))  # A turn about the ray does not move it.
            self.off_vertical.append(1.0 - z * z)
            chords.append(dist(reference, measured))
        return chords


class _Terms(NamedTuple):
    """Rows of (residual, its Jacobian), one block a marker."""

    centres: Array  # (markers, 3, 1 + unknowns)
    shapes: Array  # (markers with corners, 12, 1 + unknowns)
    chords: Array
    distances: Array


class GeneralComparison(Comparison):
    def shapes(self) -> list[tuple[float, float]]:
        blocks = self._terms.shapes
        return list(zip((blocks[:, :, 0] ** 2).sum(axis=1).tolist(), self._spreads(blocks)))

    def evidence(self, law_scale: float = 0.0, interval: float = 0.0) -> Evidence:
        evidence = self._summed(self._terms)
        worst = max(error * ok for error, ok in zip(self.errors, self.passed))
        if self.inertial and worst > LINEAR / 4:
            evidence = self._iterated(evidence)
        evidence.law_scale, evidence.interval = law_scale, interval
        return evidence

    def _compare(self) -> list[float]:
        views = self.image.views
        rows = [(*view.point, *view.ray) for view in views]
        for index in self.with_corners:
            rows += [(*a, *b) for a, b in zip(views[index].corner_points, views[index].corner_rays)]
        self._rows = np.array(rows)
        if self.image.marker_scale != 1.0:
            corners = self._rows[len(views) :].reshape(-1, 4, 6)[:, :, :3]
            corners += (self.image.marker_scale - 1.0) * (corners - 0.25 * corners.sum(1)[:, None])
        self._terms = terms = self._linearised(self.moment.quat_xyzw, self.moment.position)
        self.residuals, self.distances = terms.centres[:, :, 0].tolist(), terms.distances.tolist()
        self.spreads, self.off_vertical = (
            self._spreads(terms.centres),
            terms.centres[:, 2, 3].tolist(),
        )
        return terms.chords.tolist()

    def _linearised(self, quat_xyzw: Floats, position: Floats) -> _Terms:
        count, points = len(self.image.views), self._rows[:, :3]
        measured = self._rows[:, 3:].dot(np.array(so3.matrix(quat_xyzw)).T)
        if self.inertial:
            arm = so3.rotate(quat_xyzw, self.image.lever_arm)
            rows = linearise(points - so3.add(position, arm), measured)
            jacobians = rows.jacobians
            if any(arm):  # A turn moves the camera too.
                jacobians[:, :, :3] -= jacobians[:, :, 3:] @ batch.hat(np.array(arm))
        else:
            rows = linearise(points, measured)
            jacobians = rows.jacobians[:, :, :3]
        blocks = np.concatenate((rows.residuals[:, :, None], jacobians), axis=2)
        shapes = blocks[count:]
        if self.with_corners:
            shapes = shapes.reshape(-1, 4, *blocks.shape[1:])
            shapes = shapes - 0.25 * shapes.sum(axis=1, keepdims=True)
            shapes = shapes.reshape(-1, 12, blocks.shape[2])
        return _Terms(blocks[:count], shapes, rows.chords[:count], rows.distances[:count])

    def _spreads(self, blocks: Array) -> list[float]:
        """Return the trace of J P J^T for each block."""
        jacobians = blocks[:, :, 1:]
        return np.abs((jacobians.dot(self.uncertainty) * jacobians).sum(axis=(1, 2))).tolist()

    def _summed(self, terms: _Terms) -> Evidence:
        sums = _weighted_square(terms.centres, self.centre_weights)
        if self.with_corners:
            sums += _weighted_square(terms.shapes, self.shape_weights)
        return Evidence(self.moment, self.part, sums[1:, 1:], sums[1:, 0])

    def _iterated(self, evidence: Evidence) -> Evidence:
        """Linearise again at the corrected pose, while the correction is large."""
        moment, observation = self.moment, self.moment.transition[self.part]
        scales, error = np.repeat((1.0, 1.0 / min(self.distances)), 3), np.zeros(6)
        for _ in range(MAX_ITERATIONS):
            gain = RICCATI.matrix(evidence, observation, self.covariance)
            step = observation.dot(gain.dot(evidence.gradient)) - error
            size = np.abs(step * scales).max()
            if size < LINEAR:
                break
            error = error + step / max(1.0, 2.0 * size)
            quat = so3.multiply(so3.exp((-error[:3]).tolist()), moment.quat_xyzw)
            evidence = self._summed(self._linearised(quat, (moment.position - error[3:]).tolist()))
            evidence.gradient = evidence.gradient + evidence.information.dot(error)
        return evidence


def compare(state: AttitudeState, image: Image, time: float) -> Comparison:
    general = isinstance(state, InertialState) or any(view.corner_rays for view in image.views)
    return (GeneralComparison if general else Comparison)(state, image, time)


def _weighted_square(blocks: Array, weights: list[float]) -> Array:
    width = blocks.shape[2]
    weighted = blocks * np.array(weights)[:, None, None]
    return weighted.reshape(-1, width).T.dot(blocks.reshape(-1, width))
