"""Finds a start from the markers alone, if they determine one. The lock decides on it."""

from collections import deque
from collections.abc import Sequence
from math import exp, inf
from typing import NamedTuple

import numpy as np

from ..geometry import so3
from ..geometry.alignment import Pair, agreeing, consensus
from ..geometry.batch import Array
from ..geometry.resection import HeadingFits, Prior, fit_headings
from ..geometry.so3 import Floats, Quaternion
from .lock.recovery import Start
from .propagation import Moment
from .sources.camera import SightingNoise
from .sources.views import MarkerFrame, MarkerView
from .state import State
from .tuning import (
    DECISIVE,
    FIRST_CORNER_NOISE,
    GATE_SIGMAS,
    HEADINGS,
    LARGE_ANGLE,
    LONG_MEMORY,
    MAX_HEADING_SIGMA,
    MAX_RELATIVE_SIGMA,
    MAX_VIEWS,
    SMALL_ANGLE,
    TIMEOUT,
    UNKNOWN_ANGLE,
)

NO_MARKER = "no marker of known position has been seen"
TOO_FEW = "the markers in view fix no pose: it takes three centres, or one marker's corners"
_SPACING = 2.0 * np.pi / HEADINGS


def tilt_prior(state: State, gravity: Pair | None) -> tuple[Quaternion, float]:
    """Return the turn to the best tilt that does not rest on markers, and its variance."""
    if gravity is None:
        return so3.IDENTITY, UNKNOWN_ANGLE
    variance = max(*state.marginal(state.attitude).diagonal()[:2], SMALL_ANGLE**2)
    disagreement = so3.angle_between(*gravity)
    if max(variance**0.5, disagreement) < MAX_HEADING_SIGMA:
        return so3.IDENTITY, max(variance, 0.25 * disagreement**2)
    return so3.between(gravity[1], gravity[0]), MAX_HEADING_SIGMA**2


class AttitudeFinder:
    """For given positions: Wahba's problem over the markers of the last second."""

    reason = "the markers in view fix no heading: they are nearly overhead, or contradict gravity"

    def __init__(self) -> None:
        self._frames: deque[tuple[MarkerFrame, Quaternion]] = deque()

    def add(self, frame: MarkerFrame, quat_gyro_imu: Quaternion) -> None:
        self._frames.append((frame, quat_gyro_imu))
        while (
            abs(frame.time - self._frames[0][0].time) > TIMEOUT or len(self._frames) > 2 * HEADINGS
        ):
            self._frames.popleft()

    def recent(self, state: State, time: float, trusted: bool) -> dict[int, list[Pair]]:
        """Return each marker's last directions, turned into the world frame by the estimate.

        The first is to its centre; a second, from corner to corner, if it has corners. An estimate
        that is not trusted has no bias to join images with.
        """
        pairs: dict[int, list[Pair]] = {}
        for frame, quat_gyro_imu in self._frames:
            if trusted or frame.time == time:
                quat = so3.multiply(state.present.quat_world_gyro, quat_gyro_imu)
                for view in frame.views:
                    pairs[view.id] = [(a, so3.rotate(quat, b)) for a, b in _directions(view)]
        return pairs

    def find(
        self,
        state: State,
        recent: dict[int, list[Pair]],
        gravity: Pair | None,
        variance: float,
        tolerance: float,
    ) -> Start | None:
        turn, _ = consensus(list(recent.values()), gravity, tolerance)
        fitting = {
            id_: pairs for id_, pairs in recent.items() if agreeing(turn, pairs[:1], tolerance)
        }
        if not fitting:
            return None
        _, tilt_variance = tilt_prior(state, gravity)
        information = np.diag([1.0 / tilt_variance] * 2 + [1.0 / UNKNOWN_ANGLE])
        for pairs in fitting.values():
            for (reference, _), noise in zip(pairs, (variance, LARGE_ANGLE**2)):
                information += (np.eye(3) - np.outer(reference, reference)) / noise
        if np.linalg.inv(information).diagonal().max() > MAX_HEADING_SIGMA**2:
            return None
        present = agreeing(so3.IDENTITY, [pairs[0] for pairs in recent.values()], tolerance)
        return Start(
            turn, set(fitting), len(present), so3.distance(turn, so3.IDENTITY), tilt_variance
        )


class Posterior(NamedTuple):
    """The probability of each heading, with the pose that goes with it."""

    fits: HeadingFits
    probabilities: Array
    views: Sequence[MarkerView]  # those that fit


class PoseFinder:
    """For an estimated position: a hypothesis for each heading, and the evidence for it so far.

    From afar, a flat marker that is turned to the left looks much like one that is turned to the
    right. One image seldom tells them apart, but the shapes' misfits add up from image to image.
    The headings are those of the gyro frame, so the rig may move and turn meanwhile.
    """

    def __init__(self) -> None:
        self.reason = NO_MARKER  # why the last search found no start
        self._evidence = np.zeros(HEADINGS)  # chi-square of the earlier images' shapes
        self._time = -inf
        self._first_frame: Floats = so3.IDENTITY  # R_world_gyro, from which the headings count

    def weigh(
        self, state: State, moment: Moment, frame: MarkerFrame, noise: SightingNoise, prior: Prior
    ) -> Posterior | None:
        """Add an image to the evidence, less the markers that fit no pose with the others."""
        dt, self._time = abs(frame.time - self._time), frame.time
        if dt > LONG_MEMORY:
            self._first_frame = moment.quat_world_gyro
        # An unknown bias turns the gyro frame, and smears the evidence over the headings.
        smearing = state.marginal(state.bias).diagonal().max() ** 0.5 / _SPACING
        self._evidence *= exp(-dt * (1.0 / LONG_MEMORY + smearing)) * (dt <= LONG_MEMORY)
        turned = so3.yaw(so3.multiply(moment.quat_world_gyro, so3.inverse(self._first_frame)))
        headings = _SPACING * np.arange(HEADINGS) - turned
        views = sorted(frame.views, key=lambda view: noise.markers.is_suspect(view.id))[:MAX_VIEWS]
        shape_variance = noise.shape_variance
        sigmas = (max(noise.centres.for_a_start, FIRST_CORNER_NOISE**2) ** 0.5, shape_variance**0.5)
        while True:
            fits = fit_headings(*stacked(views), len(views), sigmas, prior, headings)
            costs = fits.costs + fits.headings**2 / prior.heading_variance
            # A shape may be further off than the noise, as that of a marker that is askew is.
            allowance = max(1.0 - shape_variance / FIRST_CORNER_NOISE**2, 0.0) * fits.shape_costs
            best = int(np.argmin(costs - allowance))
            if costs[best] - allowance[best] < GATE_SIGMAS**2 * len(views):
                break
            if len(views) <= 3:
                self.reason = "no pose fits the markers and gravity"
                return None
            del views[int(fits.misses[best].argmax())]
        if shapes := sum(bool(view.corner_rays) for view in views):
            # The pose has used up two of a lone shape's six degrees of freedom.
            square = fits.shape_costs.min() * shape_variance / (6 * shapes - 2)
            noise.learn_shape(float(square), 0.0, state.settings)
        # The centres' errors and the priors are the same in each image, so they count only once.
        costs = costs + self._evidence
        self._evidence += fits.shape_costs - fits.shape_costs.min()
        probabilities = np.exp(-0.5 * (costs - costs.min()))
        return Posterior(fits, probabilities / probabilities.sum(), views)

    def start(
        self, posterior: Posterior, moment: Moment, frame: MarkerFrame, prior: Prior
    ) -> Start | None:
        """Return the likeliest pose, if the evidence is close enough about it."""
        fits, probabilities, views = posterior
        best = int(probabilities.argmax())
        quat, camera = fits.quats[best].tolist(), fits.positions[best].tolist()
        distance = min(so3.norm(so3.subtract(view.point, camera)) for view in views)
        variances = np.linalg.pinv(fits.information[best], rcond=1e-15).diagonal()
        spread = _spread(posterior, fits.headings[best], 0.0)
        loose = np.linalg.matrix_rank(fits.information[best], 1e-6) < 6
        if loose or variances[3:].max() > (MAX_RELATIVE_SIGMA * distance) ** 2:
            self.reason = TOO_FEW
            return None
        if max(spread, *variances[:2]) > MAX_HEADING_SIGMA**2:
            ambiguous = any(view.corner_rays for view in views)
            self.reason = (
                "two poses fit the markers in view; move closer or sideways"
                if ambiguous
                else TOO_FEW
            )
            return None
        present = so3.add(moment.position, so3.rotate(moment.quat_xyzw, frame.lever_arm))
        turn = so3.multiply(quat, so3.inverse(moment.quat_xyzw))
        return Start(
            turn,
            {view.id for view in views},
            0,
            max(
                so3.distance(turn, so3.IDENTITY), so3.norm(so3.subtract(present, camera)) / distance
            ),
            prior.tilt_variance,
            min(prior.heading_variance, max(spread, LARGE_ANGLE**2)),
            so3.subtract(camera, so3.rotate(quat, frame.lever_arm)),
            min(distance**2, prior.position_variance),
        )


def other_poses(posterior: Posterior) -> tuple[float, bool]:
    """Return what the poses away from the estimate's add to its heading's variance, and whether
    they have ruled it out.
    """
    near = np.abs(posterior.fits.headings) < MAX_HEADING_SIGMA
    refuted = posterior.probabilities[near].sum() < exp(-0.5 * DECISIVE)
    return _spread(posterior, 0.0, MAX_HEADING_SIGMA), bool(refuted)


def _spread(posterior: Posterior, heading: float, beyond: float) -> float:
    """Return the mean square about a heading, of the hypotheses that are further than `beyond`."""
    angles = np.abs((posterior.fits.headings - heading + np.pi) % (2.0 * np.pi) - np.pi)
    return float(posterior.probabilities.dot(angles**2 * (angles >= beyond)))


def _directions(view: MarkerView) -> list[Pair]:
    pairs: list[Pair] = [(so3.unit(view.point), view.ray)]
    if view.corner_rays:
        diagonals = [
            so3.subtract(so3.unit(corners[2]), so3.unit(corners[0]))
            for corners in (view.corner_points, view.corner_rays)
        ]
        if all(map(any, diagonals)):
            pairs.append((so3.unit(diagonals[0]), so3.unit(diagonals[1])))
    return pairs


def stacked(views: Sequence[MarkerView]) -> tuple[Array, Array]:
    """Return the points and the rays: of the centres, and then of the corners."""
    points = [view.point for view in views] + [p for view in views for p in view.corner_points]
    rays = [view.ray for view in views] + [ray for view in views for ray in view.corner_rays]
    return np.array(points), np.array(rays)
