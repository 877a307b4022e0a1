"""Finds a magnetometer's hard and soft iron.

Turned by the IMU's attitude, the corrected field S m - b holds still. That is linear in S and b,
and unlike an ellipsoid's fit it needs no turn through every direction.
"""

from typing import NamedTuple

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array

WINDOW = 4.0  # s, in which the IMU's own heading drifts little and the field is one
SOFT_SIGMA = 0.1  # of S, beforehand
MAX_SAMPLES = 20_000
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


def fit_iron(fields: Array) -> Iron:
    """`fields` has rows of time, the field, and the magnetometer's attitude."""
    fields = fields[:: len(fields) // MAX_SAMPLES + 1]
    unit = float(np.median(np.linalg.norm(fields[:, 1:4], axis=1)))
    samples, rotations = fields[:, 1:4] / unit, batch.matrix(fields[:, 4:])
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
        misses = np.linalg.norm(centred @ np.append(solution, 1.0), axis=1)
        weights = 1.0 / (1.0 + (misses / (2.0 * np.median(misses) + 1e-9)) ** 2)
        # Each window counts as one observation, since its errors are the attitude's.
        variance = np.median(misses) ** 2 / 3.0 * len(rows) / len(sums)
    soft = np.eye(3) + np.tensordot(solution[3:], _SHAPES, 1)
    hard = np.linalg.solve(soft, solution[:3])
    strength = float(np.median(np.linalg.norm((samples - hard) @ soft, axis=1))) + 1e-9
    worst = np.linalg.eigvalsh(variance * np.linalg.inv(information)[:3, :3])[-1]
    return Iron(hard * unit, soft, worst**0.5 / strength, float(np.median(misses)) / strength)
