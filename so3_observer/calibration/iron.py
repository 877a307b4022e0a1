"""Finds a magnetometer's hard and soft iron.

Turned by the gyro's attitude, the corrected field S m - b holds still. That is linear in S and b,
and unlike an ellipsoid's fit it needs no turn through every direction.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..geometry import batch
from ..geometry.batch import Array
from ..geometry.so3 import Floats

WINDOW = 3.0  # s, in which the gyro drifts little and the field is one
SOFT_SIGMA = 0.1  # of S, beforehand
MAX_SAMPLES = 4000
# S is the identity and a sum of these. They keep the field's scale, which nothing shows.
_SHAPES = np.zeros((5, 3, 3))
_SHAPES[0], _SHAPES[1] = np.diag([1.0, -1.0, 0.0]), np.diag([0.0, 1.0, -1.0])
for _shape, (_row, _column) in zip(_SHAPES[2:], ((0, 1), (0, 2), (1, 2))):
    _shape[_row, _column] = _shape[_column, _row] = 1.0


class Iron(NamedTuple):
    hard: Array
    soft: Array
    sigma: float  # of `hard` along its worst axis, as a share of the field
    residual: float  # likewise a share


def fit_iron(fields: Array, imu: Array, bias: Floats) -> Iron:
    """`fields` has rows of time, the field, and R_imu_magnetometer. The gyro's bias is refined."""
    fields = fields[:: len(fields) // MAX_SAMPLES + 1]
    steps = np.diff(imu[:, :1], axis=0, prepend=imu[:1, :1])
    rates = 0.5 * (imu[:, 1:4] + np.roll(imu[:, 1:4], 1, axis=0))

    def fit(trial: Array) -> tuple[Iron, Array]:
        by_gyro = batch.accumulate(batch.exp((rates - trial) * steps))
        quats = batch.multiply(batch.interpolate(imu[:, 0], by_gyro, fields[:, 0]), fields[:, 4:])
        return _fit(fields, batch.matrix(quats))

    start = min((np.zeros(3), np.array(bias)), key=lambda trial: fit(trial)[0].residual)
    change = least_squares(
        lambda change: fit(start + change)[1], np.zeros(3), x_scale=0.1, max_nfev=8
    ).x
    return fit(start + change)[0]


def _fit(fields: Array, rotations: Array) -> tuple[Iron, Array]:
    """Return the iron for known attitudes, and the weighted residuals."""
    unit = float(np.median(np.linalg.norm(fields[:, 1:4], axis=1)))
    samples = fields[:, 1:4] / unit
    terms = np.concatenate([np.einsum("kij,nj->nik", _SHAPES, samples), samples[..., None]], axis=2)
    rows = np.concatenate([-rotations, rotations @ terms], axis=2)  # for b, for S, and the constant
    windows = np.unique(fields[:, 0] // WINDOW, return_inverse=True)[1]
    weights, variance = np.ones(len(rows)), 1.0
    for _ in range(6):
        sums = np.zeros((windows.max() + 1, 3, 9))
        np.add.at(sums, windows, rows * weights[:, None, None])
        centred = rows - (sums / np.bincount(windows, weights)[:, None, None])[windows]
        moments = np.einsum("n,nia,nib->ab", weights, centred, centred)
        information = moments[:8, :8] + np.diag([1e-9] * 3 + [variance / SOFT_SIGMA**2] * 5)
        solution = -np.linalg.solve(information, moments[:8, 8])
        errors = centred @ np.append(solution, 1.0)
        misses = np.linalg.norm(errors, axis=1)
        weights = 1.0 / (1.0 + (misses / (2.0 * np.median(misses) + 1e-9)) ** 2)
        # Each window counts as one observation, since its errors are the attitude's.
        variance = np.median(misses) ** 2 / 3.0 * len(rows) / len(sums)
    soft = np.eye(3) + np.tensordot(solution[3:], _SHAPES, 1)
    hard = np.linalg.solve(soft, solution[:3])
    strength = float(np.median(np.linalg.norm((samples - hard) @ soft, axis=1))) + 1e-9
    worst = np.linalg.eigvalsh(variance * np.linalg.inv(information)[:3, :3])[-1]
    iron = Iron(hard * unit, soft, worst**0.5 / strength, float(np.median(misses)) / strength)
    return iron, (errors * np.sqrt(weights)[:, None]).ravel() / strength
