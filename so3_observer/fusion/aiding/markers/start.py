"""Finds a start from the markers alone, if they determine one. The lock decides on it."""

from collections import deque

import numpy as np

from ....geometry import so3
from ....geometry.alignment import Pair, agreeing, consensus
from ....geometry.so3 import Floats, Quaternion
from ....models.camera import FIRST_CORNER_NOISE
from ....models.resection import Prior, fit_headings
from ...motion.propagation import Moment
from ...motion.state import State
from ...recovery import Start
from ...tuning import (
    GATE_SIGMAS,
    LARGE_ANGLE,
    MAX_HEADING_SIGMA,
    SMALL_ANGLE,
    TIMEOUT,
    UNKNOWN_ANGLE,
)
from .camera import SightingNoise
from .views import MAX_VIEWS, MarkerFrame, MarkerView, as_arrays

HEADINGS = 36  # that are tried all round; each is refined
MAX_RELATIVE_SIGMA = 0.35  # of a first position, over the distance to the markers
MAX_FRAMES = 72  # images that are joined for one attitude

NO_MARKER = "no marker of known position has been seen"
NO_HEADING = "the markers in view fix no heading: they are nearly overhead, or contradict gravity"
TOO_FEW = "the markers in view fix no pose: it takes three centres, or one marker's corners"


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

    def __init__(self) -> None:
        self._frames: deque[tuple[MarkerFrame, Quaternion]] = deque(maxlen=MAX_FRAMES)

    def add(self, frame: MarkerFrame, quat_gyro_imu: Quaternion) -> None:
        self._frames.append((frame, quat_gyro_imu))
        while abs(frame.time - self._frames[0][0].time) > TIMEOUT:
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
    ) -> Start | str:
        """Return the start, or what the markers lack for one."""
        turn, _ = consensus(list(recent.values()), gravity, tolerance)
        fitting = {
            id_: pairs for id_, pairs in recent.items() if agreeing(turn, pairs[:1], tolerance)
        }
        if not fitting:
            return NO_HEADING
        _, tilt_variance = tilt_prior(state, gravity)
        information = np.diag([1.0 / tilt_variance] * 2 + [1.0 / UNKNOWN_ANGLE])
        for pairs in fitting.values():
            for (reference, _), noise in zip(pairs, (variance, LARGE_ANGLE**2)):
                information += (np.eye(3) - np.outer(reference, reference)) / noise
        if np.linalg.inv(information).diagonal().max() > MAX_HEADING_SIGMA**2:
            return NO_HEADING
        present = agreeing(so3.IDENTITY, [pairs[0] for pairs in recent.values()], tolerance)
        return Start(
            turn, set(fitting), len(present), so3.distance(turn, so3.IDENTITY), tilt_variance
        )


def find_pose(
    moment: Moment, frame: MarkerFrame, mounting: Floats, noise: SightingNoise, prior: Prior
) -> Start | str:
    """For an estimated position: return the likeliest pose, or what the markers lack for one.

    Markers that fit no pose with the others are left out. A lone marker's corners are enough
    though they fit two poses, since `LoneMarker` then keeps both. `mounting` is the rotation that
    self-calibration applies to the rays.
    """
    views = sorted(frame.views, key=lambda view: noise.markers.is_suspect(view.id))[:MAX_VIEWS]
    headings = np.linspace(0.0, 2.0 * np.pi, HEADINGS, endpoint=False)
    # A shape may be further off than its noise, as that of a marker that is askew is.
    sigmas = np.maximum(
        np.sqrt((noise.centres.for_a_start, noise.shape_variance)), FIRST_CORNER_NOISE
    )
    while True:
        fits = fit_headings(*as_arrays(views), sigmas, prior, headings, np.pi / HEADINGS)
        costs = fits.costs + fits.headings**2 / prior.heading_variance
        if costs[best := int(costs.argmin())] < GATE_SIGMAS**2 * len(views):
            break
        if len(views) <= 3:
            return "no pose fits the markers and gravity"
        # Each fit is slow, so after two single outliers a crowd loses a third at a time.
        count = len(views) // 3 if 5 < len(views) < min(len(frame.views), MAX_VIEWS) - 1 else 1
        worst = np.argsort(-fits.misses[best], kind="stable")[:count]
        views = [view for index, view in enumerate(views) if index not in worst]
    quat = so3.multiply(fits.quats[best].tolist(), so3.inverse(mounting))
    camera = fits.positions[best].tolist()
    distance = min(so3.norm(so3.subtract(view.point, camera)) for view in views) + 1e-9
    variances = np.linalg.pinv(fits.information[best], rcond=1e-15).diagonal()
    probabilities = np.exp(-0.5 * (costs - costs[best]))
    angles = (fits.headings - fits.headings[best] + np.pi) % (2.0 * np.pi) - np.pi
    has_corners = any(view.corner_rays for view in views)
    is_lone = has_corners and len(views) == 1
    spread = 0.0 if is_lone else float(probabilities.dot(angles**2) / probabilities.sum())
    loose = np.linalg.matrix_rank(fits.information[best], 1e-6) < 6
    if loose or variances[3:].max() > (MAX_RELATIVE_SIGMA * distance) ** 2:
        return TOO_FEW
    if max(spread, *variances[:2]) > MAX_HEADING_SIGMA**2:
        return (
            "two poses fit the markers in view; move closer or sideways" if has_corners else TOO_FEW
        )
    present = so3.add(moment.position, so3.rotate(moment.quat_xyzw, frame.lever_arm))
    turn = so3.multiply(quat, so3.inverse(moment.quat_xyzw))
    return Start(
        turn,
        {view.id for view in views},
        0,
        max(so3.distance(turn, so3.IDENTITY), so3.norm(so3.subtract(present, camera)) / distance),
        prior.tilt_variance,
        min(prior.heading_variance, max(spread, LARGE_ANGLE**2)),
        so3.subtract(camera, so3.rotate(quat, frame.lever_arm)),
        min(distance**2, prior.position_variance),
    )


def _directions(view: MarkerView) -> list[Pair]:
    pairs: list[Pair] = [(so3.unit(view.point), view.ray)]
    if view.corner_rays and all(map(any, (*view.corner_points, *view.corner_rays))):
        diagonals = [
            so3.subtract(so3.unit(corners[2]), so3.unit(corners[0]))
            for corners in (view.corner_points, view.corner_rays)
        ]
        if all(map(any, diagonals)):
            pairs.append((so3.unit(diagonals[0]), so3.unit(diagonals[1])))
    return pairs
