"""The diagnosis's evidence: raw samples, with the attitude that the camera alone gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import radians
from typing import NamedTuple

import numpy as np

from ..fusion.aiding.markers.views import MarkerView
from ..fusion.tuning import DECISIVE
from ..geometry import so3
from ..geometry.alignment import wahba
from ..geometry.batch import Array
from ..geometry.so3 import Floats
from ..models.directions import DirectionModel, compare_directions
from ..models.resection import free_poses

MAX_POINTS = 32
MIN_NOISE = radians(0.03)  # of a point: a third of a common pixel


class CameraPose(NamedTuple):
    quat_xyzw: Floats  # of the IMU, by the mounting as it is given
    rays: Array  # in the IMU's frame
    rows: DirectionModel  # its Jacobians leave out a position that is given
    variance: float  # rad^2 of a point, as the fit shows it
    mirror: tuple[float, Floats] = (np.inf, so3.ZERO)  # its further misfit in rad^2, and its turn

    def covariance(self, usual_variance: float) -> Array:
        """Return the attitude's, about the world's axes. A mirror pose that fits too is in it."""
        variance = max(self.variance, usual_variance, MIN_NOISE**2)
        flat = self.rows.jacobians.reshape(3 * len(self.rays), -1)
        information = flat.T @ flat / variance + 1e-3 * np.eye(flat.shape[1])
        misfit, turn = self.mirror
        doubt = misfit < 2.0 * DECISIVE * variance
        return np.linalg.inv(information)[:3, :3] + doubt * np.outer(turn, turn)


@dataclass
class Sample:
    time: float
    views: Sequence[MarkerView]
    located: bool  # whether the views' points are measured from the camera
    rate: Floats | None  # the gyro's mean since the last sample, with its bias
    force: Floats | None
    quat_guess: Floats
    turn_variance: float = 0.0  # rad^2 on each axis, of the gyro's turn; gaps make it large

    @property
    def is_solved(self) -> bool:
        return "pose" in self.__dict__

    @cached_property
    def pose(self) -> CameraPose | None:
        """It may take a few milliseconds."""
        pairs = [
            pair
            for view in self.views
            for pair in zip(view.corner_points or [view.point], view.corner_rays or [view.ray])
        ]
        if len(pairs) < (2 if self.located else 4):
            return None
        points, rays = np.swapaxes(pairs[:MAX_POINTS], 0, 1)
        if self.located:
            quat = wahba([(so3.unit(point), ray, 1.0) for point, ray in pairs])
            rows = compare_directions(points, rays @ np.array(so3.matrix(quat)).T)
            variance = rows.chords @ rows.chords / (2 * len(rays) - 3)
            return CameraPose(
                quat, rays, rows._replace(jacobians=rows.jacobians[..., :3]), variance
            )
        best, mirror = free_poses(points, rays, self.quat_guess)
        turn = so3.log(so3.multiply(mirror.quat_xyzw, so3.inverse(best.quat_xyzw)))
        variance = best.cost / (2 * len(rays) - 6)
        return CameraPose(
            best.quat_xyzw, rays, best.rows, variance, (mirror.cost - best.cost, turn)
        )


class Posed(NamedTuple):
    sample: Sample
    pose: CameraPose
    covariance: Array


def posed(samples: Sequence[Sample]) -> list[Posed]:
    """Return the samples that have been solved, and have a pose."""
    pairs = [(item, pose) for item in samples if item.is_solved and (pose := item.pose)]
    usual = float(np.median([pose.variance for _, pose in pairs])) if pairs else 0.0
    return [Posed(item, pose, pose.covariance(usual)) for item, pose in pairs]
