"""Finds a start from the markers alone, if their geometry determines one.

The lock decides on it.
"""

from collections import deque
from math import radians
from typing import NamedTuple

import numpy as np

from ..geometry import so3
from ..geometry.alignment import Pair, agreeing, consensus
from ..geometry.batch import Array
from ..geometry.resection import Candidate, Prior, resect
from ..geometry.so3 import Floats, Quaternion
from .evidence import Moment
from .lock import MARKER_TIMEOUT
from .sources.comparison import Image, MarkerView
from .sources.marker_gate import SightingGate
from .state import UNKNOWN_ANGLE, AttitudeState

MAX_HEADING_SIGMA = radians(20.0)  # a start that is less certain is beyond a linear correction
MAX_RELATIVE_SIGMA = 0.35  # of the position, over the distance to the markers, likewise
LEAST_TILT_SIGMA = radians(2.0)  # a tilt from gravity alone is no better in motion
ROUGH_TILT_SIGMA = radians(15.0)  # of smoothed gravity, where the estimate's own tilt is in doubt
DECISIVE = 12.0  # chi-square by which one pose must beat another: odds of 400 to 1
SAME_POSE = radians(20.0)  # between a candidate and itself in the next image
MISFIT = 16.0  # chi-square a marker, beyond which a pose does not fit
MAX_VIEWS = 12  # more add time and no certainty
KEPT_IMAGES = 64
TOO_FEW = "the markers in view fix no pose: it takes three centres, or one marker's corners"


class Start(NamedTuple):
    turn: Quaternion  # of the present estimate, in the world frame
    ids: set[int]  # the markers that agree with it
    present_votes: int
    angle: float  # rad from the present estimate
    tilt_variance: float  # before these markers are counted
    heading_variance: float = UNKNOWN_ANGLE
    position: Floats | None = None  # of the IMU at the image's time
    position_variance: float = 0.0  # likewise before them


def tilt_prior(state: AttitudeState, gravity: Pair | None) -> tuple[Quaternion, float]:
    """Return the turn to the best tilt that does not rest on markers, and its variance."""
    if gravity is None:
        return so3.IDENTITY, UNKNOWN_ANGLE
    variance = max(state.covariance[0, 0], state.covariance[1, 1], LEAST_TILT_SIGMA**2)
    disagreement = so3.angle_between(*gravity)
    if max(variance**0.5, disagreement) < ROUGH_TILT_SIGMA:
        return so3.IDENTITY, max(variance, 0.25 * disagreement**2)
    return so3.between(gravity[1], gravity[0]), ROUGH_TILT_SIGMA**2


class AttitudeFinder:
    """For given positions: Wahba's problem over the markers of the last second."""

    lack = "the markers in view fix no heading: they are nearly overhead, or contradict gravity"

    def __init__(self) -> None:
        self._images: deque[tuple[Image, Quaternion]] = deque(maxlen=KEPT_IMAGES)

    def add(self, image: Image, quat_gyro_imu: Quaternion) -> None:
        self._images.append((image, quat_gyro_imu))

    def recent(self, state: AttitudeState, time: float, trusted: bool) -> dict[int, list[Pair]]:
        """Return each marker's last directions, turned into the world frame by the estimate.

        The first is to its centre; a second, from corner to corner, if it has corners. An estimate
        that is not trusted has no bias to join images with.
        """
        pairs: dict[int, list[Pair]] = {}
        for image, quat_gyro_imu in self._images:
            if abs(time - image.time) <= MARKER_TIMEOUT * trusted:
                quat = so3.multiply(state.present_frame, quat_gyro_imu)
                for view in image.views:
                    pairs[view.id] = [(a, so3.rotate(quat, b)) for a, b in _directions(view)]
        return pairs

    def find(
        self,
        state: AttitudeState,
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
            for (reference, _), noise in zip(pairs, (variance, ROUGH_TILT_SIGMA**2)):
                information += (np.eye(3) - np.outer(reference, reference)) / noise
        if np.linalg.inv(information).diagonal().max() > MAX_HEADING_SIGMA**2:
            return None
        present = agreeing(so3.IDENTITY, [pairs[0] for pairs in recent.values()], tolerance)
        return Start(
            turn, set(fitting), len(present), so3.distance(turn, so3.IDENTITY), tilt_variance
        )


class PoseFinder:
    """For the inertial filter: a pose from one image and the tilt.

    Where two poses fit, as with one small flat marker, their misfits add up from image to image
    until one of them is plainly better.
    """

    def __init__(self) -> None:
        self.lack = "no marker of known position has been seen"
        self._rivals: list[tuple[Quaternion, float]] = []  # (R_world_gyro, misfit so far)

    def find(self, moment: Moment, image: Image, gate: SightingGate, prior: Prior) -> Start | None:
        views = sorted(image.views, key=lambda view: gate.is_suspect(view.id))[:MAX_VIEWS]
        while True:
            lone = len(views) == 1 and bool(views[0].corner_rays)
            variance = (gate.corners if lone else gate.centres).for_a_start
            candidates = resect(*_stacked(views), variance, prior)
            if candidates and candidates[0].cost < MISFIT * len(views):
                break
            if not candidates or len(views) <= 3:
                self.lack = "no pose fits the markers and gravity" if candidates else TOO_FEW
                return None
            del views[_worst(views, candidates[0])]
        best = candidates[0]
        distance = float(best.rows.distances.min())
        variances = best.covariance.diagonal()
        if variances[:3].max() > MAX_HEADING_SIGMA**2 or (
            variances[3:].max() > (MAX_RELATIVE_SIGMA * distance) ** 2
        ):
            self.lack = TOO_FEW
            return None
        if not self._decided(candidates, moment):
            self.lack = "two poses fit the markers in view; move closer or sideways"
            return None
        return start_at(best, {view.id for view in views}, moment, image, prior)

    def _decided(self, candidates: list[Candidate], moment: Moment) -> bool:
        quat_imu_gyro = so3.multiply(so3.inverse(moment.quat_xyzw), moment.quat_world_gyro)
        rivals = []
        for candidate in candidates:
            frame = so3.multiply(candidate.quat_xyzw, quat_imu_gyro)
            earlier = [cost for old, cost in self._rivals if so3.distance(old, frame) < SAME_POSE]
            rivals.append((frame, candidate.cost - candidates[0].cost + min(earlier, default=0.0)))
        decided = all(cost - rivals[0][1] > DECISIVE for _, cost in rivals[1:])
        self._rivals = [] if decided else rivals
        return decided


def start_at(pose: Candidate, ids: set[int], moment: Moment, image: Image, prior: Prior) -> Start:
    """Return the start that puts the camera at `pose`, where the estimate has it at `moment`."""
    distance = float(pose.rows.distances.min())
    camera = so3.add(moment.position, so3.rotate(moment.quat_xyzw, image.lever_arm))
    turn = so3.multiply(pose.quat_xyzw, so3.inverse(moment.quat_xyzw))
    shift = so3.norm(so3.subtract(camera, pose.position.tolist())) / distance
    return Start(
        turn,
        ids,
        0,
        max(so3.distance(turn, so3.IDENTITY), shift),
        prior.tilt_variance,
        prior.heading_variance,
        so3.subtract(pose.position.tolist(), so3.rotate(pose.quat_xyzw, image.lever_arm)),
        min(distance**2, prior.position_variance),
    )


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


def _stacked(views: list[MarkerView]) -> tuple[Array, Array]:
    points = [point for view in views for point in view.corner_points or [view.point]]
    rays = [ray for view in views for ray in view.corner_rays or [view.ray]]
    return np.array(points), np.array(rays)


def _worst(views: list[MarkerView], candidate: Candidate) -> int:
    owners = [index for index, view in enumerate(views) for _ in view.corner_rays or [view.ray]]
    return owners[int(candidate.rows.chords.argmax())]
