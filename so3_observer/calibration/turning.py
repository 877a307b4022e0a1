"""A first guess of the mounting, the time offset and the gyro's errors, from turning alone."""

from typing import NamedTuple

import numpy as np

from ..diagnosis.verdict import SIGNED_PERMUTATIONS
from ..geometry import batch, so3
from ..geometry.batch import Array

SPAN = (0.14, 0.5)  # s between two images that are compared
SEARCHED_OFFSETS = np.arange(-0.5, 0.501, 0.01)  # s
LEAST_PAIRS = 20
MAX_GAP = 0.05  # s in the IMU's samples
PLAINLY_OFF = 0.06  # of the gyro's scale; less is left to the fit
CLEARLY = 2.0  # times less scatter of gravity than with the axes as they are


class Turning(NamedTuple):
    quat_imu_camera: so3.Quaternion
    offset: float  # s to add to the camera's stamps
    gyro_matrix: Array  # the true rate is this times the gyro's
    bias: Array  # after that matrix


def from_turning(imu: Array, times: Array, quats_camera: Array, offset: float) -> Turning | None:
    """Compare the gyro with a camera's attitudes. Return None if those are too few."""
    later = np.minimum(np.searchsorted(times, times + SPAN[0]), len(times) - 1)
    spans = times[later] - times
    pairs = np.flatnonzero((spans >= SPAN[0]) & (spans < SPAN[1]))
    turns = batch.multiply(batch.inverse(quats_camera[pairs]), quats_camera[later[pairs]])
    seen = batch.log(turns) / spans[pairs, None]
    steps = np.diff(imu[:, :1], axis=0)
    pieces = np.column_stack(
        [0.5 * (imu[1:, 1:4] + imu[:-1, 1:4]) * steps, steps * (steps > MAX_GAP)]
    )
    integrals = np.concatenate([np.zeros((1, 4)), np.cumsum(pieces, axis=0)])
    fits = []
    for shift in offset + SEARCHED_OFFSETS:
        start, end = times[pairs] + shift, times[later[pairs]] + shift
        change = np.subtract(
            *(batch.interpolate_vectors(imu[:, 0], integrals, at) for at in (end, start))
        )
        whole = (change[:, 3] < 0.3 * (end - start)) & (start >= imu[0, 0]) & (end <= imu[-1, 0])
        if whole.sum() >= LEAST_PAIRS:
            measured = change[whole, :3] / (end - start)[whole, None]
            fits.append((*_regress(seen[whole], measured), shift))
    if not fits:
        return None
    _, cross, size, means, shift = min(fits, key=lambda fit: fit[0])
    forces = batch.interpolate_vectors(imu[:, 0], imu[:, 4:], times + shift)
    axes = _gyro_axes(cross, batch.matrix(quats_camera), forces)
    R_imu_camera = batch.nearest_rotation(axes @ cross)
    scale = np.sum(R_imu_camera * (axes @ cross)) / size
    gyro_matrix = axes * (1.0 / scale if abs(scale - 1.0) > PLAINLY_OFF and scale > 0.05 else 1.0)
    bias = gyro_matrix @ means[1] - R_imu_camera @ means[0]
    return Turning(so3.from_matrix(R_imu_camera.tolist()), float(shift), gyro_matrix, bias)


def _regress(seen: Array, measured: Array) -> tuple[float, Array, float, tuple[Array, Array]]:
    """Fit seen = A measured + b robustly. Return the misfit, and moments that give the rotation."""
    weights, design = np.ones(len(seen)), np.column_stack([measured, np.ones(len(seen))])
    for _ in range(4):
        roots = np.sqrt(weights)[:, None]
        fitted = design @ np.linalg.lstsq(design * roots, seen * roots, rcond=None)[0]
        misses = np.linalg.norm(seen - fitted, axis=1)
        weights = 1.0 / (1.0 + (misses / (2.0 * np.median(misses) + 1e-9)) ** 2)
    means = (np.average(seen, 0, weights), np.average(measured, 0, weights))
    # The fitted rates are free of the pictures' noise, which would make the scale too small.
    centred = fitted - means[0]
    cross = ((measured - means[1]) * weights[:, None]).T @ centred
    return float(np.median(misses)), cross, float(weights @ (centred**2).sum(axis=1)) + 1e-12, means


def _gyro_axes(cross: Array, R_map_camera: Array, forces: Array) -> Array:
    """Return how the gyro's axes must be swapped.

    Only with the right way does gravity hold still.
    """

    def scatter(axes: Array) -> float:
        ups = R_map_camera @ (forces @ batch.nearest_rotation(axes @ cross))[..., None]
        parts = [part.mean(axis=0) for part in np.array_split(ups, max(len(ups) // 30, 2))]
        return float(np.linalg.norm(np.std(parts, axis=0)))

    strengths = np.linalg.svd(cross, compute_uv=False)
    if strengths[2] < 0.01 * strengths[0]:  # It did not turn about all three axes.
        return np.eye(3)
    proper = [axes for axes in SIGNED_PERMUTATIONS if np.linalg.det(axes @ cross) > 0.0]
    best = min(proper, key=scatter)
    mirrored = np.linalg.det(cross) < 0.0
    return best if mirrored or CLEARLY * scatter(best) < scatter(np.eye(3)) else np.eye(3)
