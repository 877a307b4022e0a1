"""A first guess of the mounting, the time offsets and the gyro's errors, from the motion alone.

What was given stays, unless the data clearly speaks against it.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..diagnosis.verdict import SIGNED_PERMUTATIONS
from ..geometry import batch, so3
from ..geometry.batch import Array
from .recording import CameraRecording
from .rough_poses import RoughPoses

SPAN = (0.14, 0.7)  # s between two pictures that are compared
SEARCHED_OFFSETS = np.arange(-0.5, 0.501, 0.01)  # s
LEAST_PAIRS, MAX_PAIRS = 20, 1500
MAX_GAP = 0.05  # s in the IMU's samples
SIGNIFICANT = 100.0  # chi-square; neighbouring pairs share their errors
NEAR = 0.15  # rad or share: the fit itself mends a smaller error, and a larger sigma is no guess
PLAINLY_OFF = 0.06  # of the gyro's scale
CLEARLY = 2.0  # times less misfit than what was given
GRID_STEP, SMOOTHING = 0.01, 0.08  # s, for comparing accelerations


class Turning(NamedTuple):
    quat_imu_camera: so3.Floats
    offset: float  # s to add to the camera's stamps
    gyro_matrix: Array  # the true rate is this times the gyro's
    bias: Array  # after that matrix
    is_given: bool  # whether the mounting is the given one
    free_axis: Array | None = None  # of the IMU, about which nothing shows the mounting yet


class _Regression(NamedTuple):
    cost: float  # robust, for each pair
    cross: Array  # of the gyro's rates and the camera's, weighted by their noise
    size: float  # the same of the camera's with themselves
    seen: Array  # the means
    measured: Array


def from_turning(imu: Array, camera: CameraRecording, poses: RoughPoses) -> Turning | None:
    """Compare the gyro with one camera's poses. Return None if its mounting stays unknown."""
    given = camera.mounting and camera.mounting[1]
    poses = poses.where(np.lexsort((poses.times, poses.landmarks)))
    quats = batch.inverse(poses.quats[np.arange(len(poses.times)), poses.penalties.argmin(axis=1)])
    if not (fits := _regressions(imu, poses, quats, camera)):
        bias = np.median(imu[:, 1:4], axis=0)
        return Turning(given, camera.offset, np.eye(3), bias, True) if given else None
    offset = min(fits, key=lambda shift: fits[shift].cost)
    count = min(len(quats), MAX_PAIRS)
    if (
        camera.offset in fits
        and count * (fits[camera.offset].cost - fits[offset].cost) < SIGNIFICANT
    ):
        offset = camera.offset
    fit, axes, scale = fits[offset], np.eye(3), 1.0
    directions, strengths, _ = np.linalg.svd(fit.cross)
    if strengths[2] > max(0.01 * strengths[0], SIGNIFICANT):  # It has turned about all axes.
        forces = batch.interpolate_vectors(imu[:, 0], imu[:, 4:], poses.times + offset)
        axes = _gyro_axes(fit.cross, batch.matrix(quats), forces, poses)
    cross = axes @ fit.cross
    R_imu_camera = batch.nearest_rotation(cross)
    best = np.sum(R_imu_camera * cross)
    is_shown = fit.size > SIGNIFICANT / NEAR
    if is_shown and abs(best / fit.size - 1.0) > max(PLAINLY_OFF, (SIGNIFICANT / fit.size) ** 0.5):
        scale = fit.size / max(best, 0.05 * fit.size)
    loss = 2.0 * (best - np.sum(np.array(so3.matrix(given)) * cross)) if given else np.inf
    if is_given := bool(given) and (not is_shown or loss < max(SIGNIFICANT, best * NEAR**2)):
        R_imu_camera = np.array(so3.matrix(given or so3.IDENTITY))
    elif not is_shown:
        return None
    is_free = not is_given and strengths[1:].sum() < max(SIGNIFICANT, 0.01 * strengths[0])
    return Turning(
        so3.from_matrix(R_imu_camera.tolist()),
        offset,
        scale * axes,
        scale * axes @ fit.measured - R_imu_camera @ fit.seen,
        is_given,
        directions[:, 0] if is_free else None,
    )


def position_offset(imu: Array, track: Array, offsets: tuple[float, ...]) -> float:
    """Return the seconds to add to the positions' stamps: the first offset, or one near any.

    The size of the specific force needs no attitude, so it can be compared at once.
    """
    grid = np.arange(track[0, 0], track[-1, 0], GRID_STEP)
    if len(grid) < 200:
        return offsets[0]

    def smoothed(times: Array, rows: Array, order: int) -> Array:
        values = batch.interpolate_vectors(rows[:, 0], rows[:, 1:], times)
        values = gaussian_filter1d(values, SMOOTHING / GRID_STEP, axis=0, mode="nearest")
        return np.diff(values, order, axis=0)[1 - order // 2 : len(times) - 1] / GRID_STEP**order

    expected = np.linalg.norm(
        np.add(smoothed(grid, track[:, :4], 2), (0.0, 0.0, so3.GRAVITY)), axis=1
    )
    own = np.arange(imu[0, 0], imu[-1, 0] + 3.0 * GRID_STEP, GRID_STEP)
    measured = np.linalg.norm(smoothed(own, imu[:, [0, 4, 5, 6]], 0), axis=1)

    def misfit(shift: float) -> float:
        misses = np.interp(grid[1:-1] + shift, own[1:-1], measured) - expected
        return float(np.median(np.abs(misses - np.median(misses))))

    best = min(np.add.outer(offsets, SEARCHED_OFFSETS).ravel().tolist(), key=misfit)
    return best if CLEARLY * misfit(best) < misfit(offsets[0]) else offsets[0]


def _regressions(
    imu: Array, poses: RoughPoses, quats: Array, camera: CameraRecording
) -> dict[float, _Regression]:
    """Return a fit for each time offset that has enough pairs of pictures."""
    keys = poses.times + 1e6 * np.unique(poses.landmarks, return_inverse=True)[1]
    later = np.minimum(np.searchsorted(keys, keys + SPAN[0]), len(keys) - 1)
    first = np.flatnonzero((keys[later] - keys >= SPAN[0]) & (keys[later] - keys < SPAN[1]))
    first = first[:: len(first) // MAX_PAIRS + 1]
    later, times = later[first], poses.times
    spans = times[later] - times[first]
    seen = batch.log(batch.multiply(batch.inverse(quats[first]), quats[later])) / spans[:, None]
    steps = np.diff(imu[:, :1], axis=0)
    lost = steps * (steps > max(MAX_GAP, 2.5 * np.median(steps)))
    pieces = np.column_stack([0.5 * (imu[1:, 1:4] + imu[:-1, 1:4]) * steps, lost])
    integrals = np.asfortranarray(np.concatenate([np.zeros((1, 4)), np.cumsum(pieces, axis=0)]))
    stamps, fits = imu[:, 0].copy(), {}
    for shift in {
        camera.offset,
        *np.add.outer(camera.offsets(), SEARCHED_OFFSETS).ravel().tolist(),
    }:
        start, end = times[first] + shift, times[later] + shift
        change = np.subtract(
            *(batch.interpolate_vectors(stamps, integrals, at) for at in (end, start))
        )
        whole = (change[:, 3] < 0.3 * spans) & (start >= stamps[0]) & (end <= stamps[-1])
        if whole.sum() >= LEAST_PAIRS:
            measured = change[whole, :3] / spans[whole, None]
            fits[shift] = _regress(seen[whole], measured, (poses.sigmas[first] / spans)[whole])
    return fits


def _regress(seen: Array, measured: Array, sigmas: Array) -> _Regression:
    """Fit seen = A measured + b robustly."""
    weights, design = sigmas**-2.0, np.column_stack([measured, np.ones(len(seen))])
    for _ in range(3):
        weighted = design.T * weights
        fitted = design @ np.linalg.lstsq(weighted @ design, weighted @ seen, rcond=None)[0]
        squares = ((seen - fitted) ** 2).sum(axis=1) / sigmas**2 + 1e-12
        variance = np.median(squares) / 2.0
        weights = 1.0 / (variance + squares / 8.0) / sigmas**2
    means = (np.average(seen, 0, weights), np.average(measured, 0, weights))
    # The fitted rates are free of the pictures' noise, which would make the scale too small.
    centred = fitted - means[0]
    cross = ((measured - means[1]) * weights[:, None]).T @ centred
    size = float(weights @ (centred**2).sum(axis=1)) + 1e-12
    return _Regression(3.0 * float(np.log(squares + variance).mean()), cross, size, *means)


def _gyro_axes(cross: Array, R_landmark_camera: Array, forces: Array, poses: RoughPoses) -> Array:
    """Return how the gyro's axes must be swapped. Only the right way does gravity hold still."""
    _, seconds = np.unique(poses.times // 1.0 + 1e6 * poses.landmarks, return_inverse=True)
    _, landmarks = np.unique(poses.landmarks, return_inverse=True)

    def means(keys: Array, rows: Array) -> Array:
        sums = np.column_stack([np.bincount(keys, column) for column in rows.T])
        return (sums / np.bincount(keys)[:, None])[keys]

    def scatter(axes: Array) -> float:
        ups = (R_landmark_camera @ (forces @ batch.nearest_rotation(axes @ cross))[..., None])[
            ..., 0
        ]
        return float(np.linalg.norm(means(seconds, ups) - means(landmarks, ups), axis=1).mean())

    proper = [axes for axes in SIGNED_PERMUTATIONS if np.linalg.det(axes @ cross) > 0.0]
    best = min(proper, key=scatter)
    mirrored = np.linalg.det(cross) < 0.0
    return best if mirrored or CLEARLY * scatter(best) < scatter(np.eye(3)) else np.eye(3)
