"""A marker's pose from several views along the rig's dead-reckoned path.

The path gives the marker's range by parallax, so the fit also measures its size, and a marker that
moves fits badly. Both of a flat marker's mirror poses are tried.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..fusion.aiding.markers.calibration import PRINT_SCALE_SIGMA
from ..fusion.aiding.markers.camera import CORNER_INFLATION, Camera
from ..fusion.aiding.markers.lone_marker import AMBIGUOUS
from ..fusion.aiding.markers.views import MarkerFrame
from ..fusion.motion.state import State
from ..fusion.tuning import DECISIVE, LARGE_ANGLE, SMALL_ANGLE
from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import ORIGIN, Pose, square_corners
from ..geometry.so3 import Floats
from ..models.camera import LASTING_NOISE, Reprojection, Rig
from ..models.imu import GYRO_SCALE_SIGMA
from ..models.lens import Rays
from ..models.resection import CONVERGED, ITERATIONS, free_poses

PATH_JITTER = 0.01  # m by which a few seconds of dead reckoning depart from a smooth error
RANGE_SIGMA = 0.02  # share; what the lens, the print and the mounting add to a placement's error
UNMEASURED = 0.1  # of the camera's noise variance; if a fit leaves less, that is a first guess
# The unknowns: the marker, the logarithm of its size's ratio, and the errors of the path.
POSE, SIZE, PATH, TURN_RATE = slice(6), 6, slice(7, 13), slice(13, 16)


class Views(NamedTuple):
    """Of one marker by one camera, the newest last. The poses are the IMU's, in the world."""

    times: Array
    positions: Array
    quats: Array
    rays: Array  # to the corners, IMU frame


@dataclass
class Placement:
    pose: Pose  # for the size that was assumed
    covariance: Array  # of its position and orientation, against the rig's newest pose
    size_error: float  # the logarithm of the measured size over the assumed one
    size_sigma: float
    parallax: float  # the path's extent over the marker's least range
    misfit: float  # the mean square of the whitened residuals; at most 1 if it stands still
    cost: float  # chi-square
    shape_misfit: float  # that of the shapes alone
    is_unique: bool = False  # whether the mirror pose is ruled out


def place(views: Views, size: float, state: State, camera: Camera, frame: MarkerFrame) -> Placement:
    fit = _Fit(views, size, state, camera, frame)
    found = list(map(fit.solve, fit.starts()))
    share = CORNER_INFLATION * min(item.shape_misfit for item in found)
    if share < UNMEASURED:  # No known marker has shown the camera's noise yet, so this one does.
        fit.variances = max(share, UNMEASURED**3) * fit.variances
        found = [fit.solve(item.pose) for item in found]
    best, mirror = sorted(found, key=lambda placement: placement.cost)
    rivals = [best] + [mirror] * (mirror.cost - best.cost < DECISIVE)
    sights = batch.unit(views.positions - best.pose[0])
    normals = [so3.rotate(rival.pose[1], (0.0, 0.0, 1.0)) for rival in rivals]
    slant = float(np.arccos(min(sights.dot(np.transpose(normals)).min(), 1.0)))
    if slant < LARGE_ANGLE:  # It may be turned to either side, and the filter will find out which.
        turn = so3.between(normals[0], batch.unit(sights.mean(axis=0)).tolist())
        best.pose = (best.pose[0], so3.multiply(turn, best.pose[1]))
        best.covariance[3:, 3:] += slant**2 * np.eye(3)
        best.is_unique = True
    elif so3.distance(best.pose[1], rivals[-1].pose[1]) < SMALL_ANGLE and slant < 0.5 * np.pi:
        best.is_unique = best.covariance.diagonal()[3:].max() < AMBIGUOUS**2
    return best


def is_pinned(state: State) -> bool:
    """Return whether a mocap or other markers hold the position, so that its error cannot grow."""
    return state.placed and state.marginal(state.position).trace() < 3.0 * PATH_JITTER**2


def camera_offset(rays: Sequence[Floats], size: float) -> Floats:
    """Return the vector from a marker to the camera, in the axes of the rays to its corners."""
    pose = free_poses(np.array(square_corners(ORIGIN, size)), np.array(rays), so3.IDENTITY)[0]
    return so3.rotate(so3.inverse(pose.quat_xyzw), pose.position)


def with_own_path(views: Views, size: float, lever_arm: Floats) -> Views:
    """Return the views with the path that the marker itself gives, where nothing else does."""
    offsets = np.subtract([camera_offset(rays, size) for rays in views.rays], lever_arm)
    path = batch.rotate(views.quats, offsets)
    return views._replace(positions=path - path[-1] + views.positions[-1])


def aspect_variance(slant: float) -> float:
    """Return what a print's aspect ratio adds to an orientation's variance on each axis, in rad^2.

    `slant` is the largest at which the marker was seen. Face on, 1% looks like a turn of 8 degrees.
    """
    return PRINT_SCALE_SIGMA**2 / max(np.tan(slant) ** 2, PRINT_SCALE_SIGMA) / 3.0


class _Fit:
    def __init__(
        self, views: Views, size: float, state: State, camera: Camera, frame: MarkerFrame
    ) -> None:
        calibration = camera.calibration
        self.variances = np.array((camera.noise.variance, camera.noise.shape_variance))  # rad^2
        axes, still = calibration.optical_axes(frame), np.zeros(3)
        self._rays = views.rays.dot(axes)
        self._optics, self._corners = Rays(self._rays), np.array(square_corners(ORIGIN, size))
        self._rig = Rig(
            batch.matrix(views.quats),
            views.positions,
            still,
            still,
            np.dot(so3.matrix(calibration.rotation.value), axes),
            np.add(frame.lever_arm, calibration.lever_arm.value),
            np.array([calibration.focal.value]),
        )
        # The velocity's error may change by its own size over the views.
        self._ages = ages = (views.times - views.times[-1])[:, None]
        self._drifts = np.kron(np.hstack((ages, 0.5 * ages**2 / ages[0]))[:, None], np.eye(3))
        rate = so3.distance(views.quats[0], views.quats[-1]) / ages[0, 0]
        rate_variance = state.marginal(state.bias).trace() + (GYRO_SCALE_SIGMA * rate) ** 2
        self._prior = np.diag([*[0.0] * 6, 1.0, *[0.0] * 6, *[1.0 / rate_variance] * 3])
        # The velocity's error counts as the rig's own axes see it.
        turn, rows = state.identity[state.attitude.span], state.identity[state.velocity.span]
        rows = rows + batch.hat(np.array(state.velocity.value)).dot(turn)
        information = np.linalg.inv(rows @ state.covariance @ rows.T)
        information += is_pinned(state) * np.eye(3) * 0.5 * (ages[0] / PATH_JITTER) ** 2
        self._prior[PATH, PATH] = np.kron(np.eye(2), information)

    def starts(self) -> list[Pose]:
        """Return the two poses that fit the view in which the marker is largest."""
        rig, index = self._rig, int(self._rays.var(axis=1).sum(axis=1).argmax())
        camera = rig.position[index] + rig.R_world_imu[index].dot(rig.lever_arm)
        quat_world_camera = so3.from_matrix(rig.R_world_imu[index].dot(rig.R_imu_camera).tolist())
        poses = free_poses(self._corners, self._rays[index], (1.0, 0.0, 0.0, 0.0))
        quats = [so3.multiply(quat_world_camera, so3.inverse(pose.quat_xyzw)) for pose in poses]
        return [(camera - so3.rotate(q, pose.position), q) for pose, q in zip(poses, quats)]

    def solve(self, start: Pose) -> Placement:
        """Gauss-Newton, with steps that stay small beside the marker's range."""
        values, quat = np.concatenate((start[0], np.zeros(13))), start[1]
        for _ in range(ITERATIONS):
            residuals, jacobian, distance = self._linearise(values, quat)
            information = jacobian.T.dot(jacobian) + self._prior
            covariance = np.linalg.inv(information + 1e-6 * np.eye(len(values)))
            step = covariance.dot(jacobian.T.dot(residuals.ravel()) + self._prior.dot(values))
            length = max(np.abs(step[:3]).max() / distance, np.abs(step[3 : SIZE + 1]).max())
            if length < 10.0 * CONVERGED:
                break
            step /= max(1.0, 3.0 * length)
            values, quat = values - step, so3.multiply(so3.exp((-step[3:6]).tolist()), quat)
        of_path, squares = values.dot(self._prior).dot(values), residuals**2
        misfit = max(squares[:, :2].mean(), squares[:, 2:].mean(), of_path / (len(values) - 6))
        # The pose and its covariance are given for the assumed size.
        gain = covariance[POSE, SIZE] / covariance[SIZE, SIZE]
        floor = np.repeat(np.square((RANGE_SIGMA * distance, RANGE_SIGMA)), 3)
        return Placement(
            (tuple((values[:3] - gain[:3] * values[SIZE]).tolist()), quat),
            covariance[POSE, POSE] - np.outer(gain, covariance[SIZE, POSE]) + np.diag(floor),
            float(values[SIZE]),
            float(np.hypot(covariance[SIZE, SIZE] ** 0.5, RANGE_SIGMA)),
            float(np.linalg.norm(np.ptp(self._rig.position, axis=0))) / distance,
            float(misfit),
            float(squares.sum() + of_path),
            float(squares[:, 2:].mean()),
        )

    def _linearise(self, values: Array, quat: Floats) -> tuple[Array, Array, float]:
        """Return the whitened residuals (views, 8), their Jacobian, and the least range."""
        count, rig = len(self._rays), self._rig
        rig = rig._replace(
            R_world_imu=batch.matrix(batch.exp(self._ages * values[TURN_RATE])) @ rig.R_world_imu,
            position=rig.position + self._drifts.dot(values[PATH]),
        )
        spokes = np.exp(values[SIZE]) * self._corners.dot(np.transpose(so3.matrix(quat)))
        spokes = np.tile(spokes, (count, 1, 1))
        model = Reprojection(self._optics, rig, np.tile(values[:3], (count, 1)), spokes, 0.0)
        parts = (
            model.by_marker_position,
            model.by_marker_attitude,
            model.by_shift(spokes),
            -model.by_marker_position @ self._drifts,
            model.by_attitude * self._ages[..., None],
        )
        variances = np.full((count, 8), self.variances[1] + count * LASTING_NOISE**2)
        variances[:, :2] = self.variances[0] + (PATH_JITTER / model.distances[:, None]) ** 2
        weights = variances**-0.5
        jacobian = np.concatenate(parts, axis=2) * weights[..., None]
        return model.residuals * weights, jacobian.reshape(8 * count, -1), model.distances.min()
