"""One camera's markers as a source, for either filter.

A marker gives the direction of its centre and, if it has corners, its *shape*: each corner's
residual less the mean of the four. What the corners' errors have in common (the map, the camera's
position, the lens) drops out of the shape, so the two have a noise each and are independent.
"""

from bisect import bisect_left
from collections.abc import Sequence
from math import asin, radians
from typing import NamedTuple

import numpy as np

from ...geometry import batch, so3
from ...geometry.batch import Array
from ...geometry.resection import linearise
from ...geometry.so3 import Floats
from ...parameters.filter_settings import FilterSettings
from ..evidence import ATTITUDE, POSE, USED, Evidence, Moment, SourceRecord
from ..gains import RICCATI
from ..inertial_state import InertialState
from ..state import AttitudeState
from .marker_gate import GATE_SIGMAS, MarkerRecord, SightingGate

MAX_FITTING_ERROR = radians(10.0)  # an uncertain estimate lets more pass, but that is no agreement
LINEAR = 0.02  # rad; a correction that moves the directions further is linearised again
MAX_ITERATIONS = 6
OVERHEAD = 0.995  # the cosine from the vertical within which a centre shows no heading
SHAPE_FREEDOM = 6.0  # eight coordinates less their mean
KEPT_TIMES = 64
PERSISTENCE_MEMORY = 300  # sightings
POOR_POSITION = 4.0  # times the sightings' own variance
DILUTION = 9.0  # of an error's variance in the attitude, when the position must be found as well
SHAPE_DOUBT = 2.0  # on its variance, since part of a shape's error is the same in the next image
# An error of x radians moves a direction by about this times x^2 beyond the linear model. Counted
# as noise, it keeps a pose that the markers barely fix from growing certain by being linearised
# anew.
CURVATURE = 0.5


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


class _Terms(NamedTuple):
    """Rows of (residual, its Jacobian), one block a marker."""

    centres: Array  # (markers, 3, 1 + unknowns)
    shapes: Array  # (markers with corners, 12, 1 + unknowns)
    chords: Array
    distances: Array


class Comparison:
    """An image against the estimate: each marker's error in radians, and the gate's verdict."""

    def __init__(self, state: AttitudeState, image: Image, time: float) -> None:
        self.image = image
        self.moment: Moment = state.at(time)
        self.inertial = isinstance(state, InertialState)
        self.part: slice | list[int] = POSE if self.inertial else ATTITUDE
        self.observation = self.moment.transition[self.part]
        self.covariance = state.covariance
        views = image.views
        self.with_corners = [index for index, view in enumerate(views) if view.corner_rays]
        rows = [(*view.point, *view.ray) for view in views]
        for index in self.with_corners:
            rows += [(*a, *b) for a, b in zip(views[index].corner_points, views[index].corner_rays)]
        self._rows = np.array(rows)
        self.terms = self.linearised(self.moment.quat_xyzw, self.moment.position)
        self.errors = [2.0 * asin(min(0.5 * chord, 1.0)) for chord in self.terms.chords.tolist()]
        self.passed: list[bool] = []
        self.explained: list[float] = []  # rad^2 of each error that the estimate's own accounts for
        self.fitting = 0
        self.ratio = 0.0  # the best marker's error over its gate
        self.centre_weights: list[float] = []  # 1 / variance; 0 for what is left out
        self.shape_weights: list[float] = []

    def linearised(self, quat_xyzw: Floats, position: Floats) -> _Terms:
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


class MarkerSource:
    def __init__(
        self, record: SourceRecord, settings: FilterSettings, markers: dict[int, MarkerRecord]
    ) -> None:
        self.record = record
        self.gate = SightingGate(settings, markers)
        self._times: list[float] = []
        self._residuals: dict[int, Floats] = {}  # of the last image
        self._common = 0.0  # rad^2
        self._pairs = 0

    def judge(
        self,
        comparison: Comparison,
        settings: FilterSettings,
        learn: bool = True,
        settled: bool = True,
    ) -> None:
        """Gate and weigh each marker by what the estimate's uncertainty and the noise explain."""
        terms, noise, least = comparison.terms, self.gate.centres, settings.sighting_noise**2
        observation = comparison.observation
        uncertainty = observation.dot(comparison.covariance).dot(observation.T)
        given, variances = comparison.image.position_variance, uncertainty.diagonal().tolist()
        for error, spread, distance in zip(
            comparison.errors, _spreads(terms.centres, uncertainty), terms.distances.tolist()
        ):
            # A position's error turns a near marker's direction more than a far one's.
            extra = given / (distance * distance) + comparison.moment.turn_variance
            if comparison.inertial and not settled:
                extra += (CURVATURE * (sum(variances[:3]) + sum(variances[3:]) / distance**2)) ** 2
            others = 0.5 * spread + extra
            comparison.explained.append(0.5 * spread)
            gate = max(settings.outlier_angle, GATE_SIGMAS * (noise.variance + others) ** 0.5)
            passed = error < gate or not settings.reject_outliers
            if passed and learn:
                noise.learn(0.5 * error * error, others, least)
            comparison.ratio = (
                min(comparison.ratio, error / gate) if comparison.passed else error / gate
            )
            comparison.passed.append(passed)
            comparison.fitting += passed and error < MAX_FITTING_ERROR
            comparison.centre_weights.append(extra)
        comparison.centre_weights = [
            passed / (noise.variance + extra)
            for passed, extra in zip(comparison.passed, comparison.centre_weights)
        ]
        if comparison.with_corners:
            self._judge_shapes(comparison, uncertainty, settings, learn)

    def evidence(self, comparison: Comparison, settings: FilterSettings) -> Evidence:
        time, variance = comparison.image.time, self.gate.variance
        # In the paper's law the best marker has the full weight, unless the position is poor.
        best = max(*comparison.centre_weights, 1.0 / (POOR_POSITION * variance))
        evidence = self._summed(comparison, comparison.terms)._replace(
            law_scale=settings.marker_weight / best, interval=self.interval(time)
        )
        return self._iterated(comparison, evidence) if comparison.inertial else evidence

    def note(self, comparison: Comparison) -> None:
        outcome = USED if any(comparison.passed) else "left out: no marker agrees with the estimate"
        residual = sorted(comparison.errors)[len(comparison.errors) // 2]
        self.record.note(comparison.image.time, outcome, residual, comparison.ratio)

    def note_persistence(self, comparison: Comparison) -> None:
        """Measure the part of the residuals that persists: what two images have in common."""
        residuals = comparison.terms.centres[:, :, 0].tolist()
        views, previous, gate = comparison.image.views, self._residuals, self.gate
        self._residuals = {
            view.id: residual
            for view, residual, ok in zip(views, residuals, comparison.passed)
            if ok
        }
        for view, residual, explained in zip(views, residuals, comparison.explained):
            if view.id in previous and view.id in self._residuals:
                self._pairs = min(self._pairs + 1, PERSISTENCE_MEMORY)
                common = min(0.5 * so3.dot(residual, previous[view.id]), 4.0 * gate.variance)
                # With an estimated position, that part is itself a sign of errors that the pose
                # hides.
                common -= 0.0 if comparison.inertial else min(explained, gate.variance)
                self._common += (common - self._common) / self._pairs
        gate.lasting_variance = (DILUTION if comparison.inertial else 1.0) * max(self._common, 0.0)

    def interval(self, time: float) -> float:
        """Note an image's time, and return how long it stands for: the time since the last."""
        times = self._times
        index = bisect_left(times, time)
        dt = time - times[index - 1] if index else 0.0
        times.insert(index, time)
        del times[:-KEPT_TIMES]
        return dt

    def forget_times(self) -> None:
        self._times.clear()

    def _judge_shapes(
        self, comparison: Comparison, uncertainty: Array, settings: FilterSettings, learn: bool
    ) -> None:
        """A surprising shape, such as that of a marker turned in the map, is weighed down."""
        shapes, noise = comparison.terms.shapes, self.gate.corners
        squares = ((shapes[:, :, 0] ** 2).sum(axis=1) / SHAPE_FREEDOM).tolist()
        for index, square, spread in zip(
            comparison.with_corners, squares, _spreads(shapes, uncertainty)
        ):
            others = spread / SHAPE_FREEDOM
            excess = square / (noise.variance + others) / (0.5 * GATE_SIGMAS**2)
            if comparison.passed[index] and learn:
                noise.learn(square, others, (0.5 * settings.sighting_noise) ** 2)
            weight = comparison.passed[index] / (
                SHAPE_DOUBT * noise.variance * max(excess, 1.0) ** 2
            )
            comparison.shape_weights.append(weight)

    def _summed(self, comparison: Comparison, terms: _Terms) -> Evidence:
        sums = _weighted_square(terms.centres, comparison.centre_weights)
        if comparison.with_corners:
            sums += _weighted_square(terms.shapes, comparison.shape_weights)
        return Evidence(comparison.moment, comparison.part, sums[1:, 1:], sums[1:, 0])

    def _iterated(self, comparison: Comparison, evidence: Evidence) -> Evidence:
        """Linearise again at the corrected pose, while the correction is large."""
        moment, observation = comparison.moment, comparison.observation
        scales = np.repeat((1.0, 1.0 / comparison.terms.distances.min()), 3)
        if max(error * ok for error, ok in zip(comparison.errors, comparison.passed)) < LINEAR / 4:
            return evidence
        error = np.zeros(6)
        for _ in range(MAX_ITERATIONS):
            gain = RICCATI.matrix(evidence, observation, comparison.covariance)
            step = observation.dot(gain.dot(evidence.gradient)) - error
            size = np.abs(step * scales).max()
            if size < LINEAR:
                break
            error = error + step / max(1.0, 2.0 * size)
            quat = so3.multiply(so3.exp((-error[:3]).tolist()), moment.quat_xyzw)
            terms = comparison.linearised(quat, (moment.position - error[3:]).tolist())
            evidence = self._summed(comparison, terms)
            evidence = evidence._replace(
                gradient=evidence.gradient + evidence.information.dot(error)
            )
        return evidence


def shows_heading(comparison: Comparison) -> bool:
    """Return whether a marker that passed is off the vertical, or has corners."""
    across = comparison.terms.centres[:, 2, 3].tolist()  # 1 - s_z^2, from the Jacobian
    return any(
        passed and (view.corner_rays or sine_squared > 1.0 - OVERHEAD**2)
        for view, passed, sine_squared in zip(comparison.image.views, comparison.passed, across)
    )


def _spreads(blocks: Array, uncertainty: Array) -> list[float]:
    """Return the trace of J P J^T for each block: the square that the estimate's error explains."""
    jacobians = blocks[:, :, 1:]
    return np.abs((jacobians.dot(uncertainty) * jacobians).sum(axis=(1, 2))).tolist()


def _weighted_square(blocks: Array, weights: list[float]) -> Array:
    width = blocks.shape[2]
    weighted = blocks * np.array(weights)[:, None, None]
    return weighted.reshape(-1, width).T.dot(blocks.reshape(-1, width))
