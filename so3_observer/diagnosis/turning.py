"""The gyro against the turning that the camera sees."""

from collections.abc import Sequence
from itertools import pairwise
from math import radians
from typing import NamedTuple

import numpy as np

from ..fusion.tuning import SMALL_ANGLE
from ..geometry import batch, so3
from ..geometry.batch import Array
from .samples import Posed, Sample
from .verdict import CLEARLY, SIGNIFICANT, Fit, accused

MIN_TURNS = 20
MIN_SIGMA = radians(0.05)  # of a turn
MAP_SIGMA = radians(0.7)  # that a map's errors add to a turn, when other markers come into view
HARMLESS = 0.04  # of the turning; self-calibration takes up as much
STUCK = 0.1  # of the turning that the camera sees


class Turning(NamedTuple):
    """The camera's rates as a matrix times the gyro's."""

    faults: list[str]  # of "stuck", "scale", "rotation" and "axes"; none for a sound gyro
    matrix: Array
    rotation: Array
    scale: float
    is_shown: bool  # whether the rig has turned enough, about two axes, for a fault to show


def turning(samples: Sequence[Sample], known: Sequence[Posed]) -> Turning | None:
    """Fit the turns from picture to picture, each weighed by how well the camera knows it."""
    # A pose that does not fit its own markers, as with a false id among them, is no witness.
    poses = {id(item.sample): item for item in known if item.pose.variance < SMALL_ANGLE**2}
    rows = []
    for earlier, (before, after) in zip(samples, pairwise(samples[1:])):
        first, last = poses.get(id(before)), poses.get(id(after))
        if first and last and after.rate and before.rate and before.time > earlier.time:
            rows.append(_row(first, last, np.subtract(after.rate, before.rate)))
    if len(rows) < MIN_TURNS:
        return None
    seen, gyro, whitening, nuisances = map(np.array, zip(*rows))
    # A turn's nine unknowns: the camera's is the matrix times the gyro's.
    slopes = (whitening[..., None] * gyro[:, None, None, :]).reshape(-1, 3, 9)
    table = np.concatenate([whitening @ seen[..., None], slopes, whitening @ nuisances], axis=2)
    weights = np.ones(len(table))
    for _ in range(4):  # A wrong marker spoils some attitudes.
        flat = (table * weights[:, None, None]).reshape(-1, table.shape[2])
        misses = table[..., 0] - table[..., 1:] @ _solved(flat[:, 1:], flat[:, 0])
        squares = (misses**2).sum(axis=1)
        weights = (1.0 + (squares / (4.0 * max(np.median(squares), 3.0))) ** 2) ** -0.5
    # The gyro's bias, and any lag, explain what they can under every model.
    flat = flat[:, :10] - flat[:, 10:] @ _solved(flat[:, 10:], flat[:, :10])
    return _compare(flat[:, 0], flat[:, 1:], seen - seen.mean(axis=0), gyro - gyro.mean(axis=0))


def _row(first: Posed, last: Posed, change: Array) -> tuple[Array, ...]:
    dt, rotation = last.sample.time - first.sample.time, np.array(so3.matrix(first.pose.quat_xyzw))
    seen = so3.log(so3.multiply(so3.inverse(first.pose.quat_xyzw), last.pose.quat_xyzw))
    ids = [{view.id for view in item.sample.views} for item in (first, last)]
    floor = MIN_SIGMA**2 + MAP_SIGMA**2 * (ids[0] != ids[1]) + last.sample.turn_variance
    covariance = rotation.T @ (first.covariance + last.covariance) @ rotation + floor * np.eye(3)
    # A late camera, and a rolling shutter, add to a turn in step with the change of rate.
    nuisances = np.kron(np.eye(3), [dt, *change])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    return np.array(seen), np.multiply(last.sample.rate, dt), whitening, nuisances


def _compare(seen: Array, slopes: Array, turns: Array, gyro_turns: Array) -> Turning:
    def misfit(matrix: Array) -> float:
        return float(np.sum((seen - slopes @ matrix.ravel()) ** 2))

    as_read = slopes @ np.eye(3).ravel()
    scale = float(as_read @ seen / (as_read @ as_read + 1e-12))
    # About an axis that hardly turned, the matrix stays as it should be.
    matrix = np.eye(3) + _solved(slopes, seen - as_read, 1.0).reshape(3, 3)
    spread = gyro_turns.T @ gyro_turns
    rotation = batch.nearest_rotation(matrix @ (spread + 1e-4 * spread.trace() * np.eye(3)))
    for _ in range(3):
        steps = slopes @ (batch.hat(np.eye(3)) @ rotation).reshape(3, 9).T
        step = _solved(steps, seen - slopes @ rotation.ravel(), 10.0)
        rotation = batch.matrix(batch.exp(step)) @ rotation
    fits = {
        "scale": Fit(misfit(scale * np.eye(3)), 1),
        "rotation": Fit(misfit(rotation), 3),
        "axes": Fit(misfit(matrix), 9),
    }
    signal = min(float(seen @ seen), float(as_read @ as_read))
    faults = accused(misfit(np.eye(3)), fits, len(seen), HARMLESS**2 * signal)
    changes = [item - np.median(item, axis=0) for item in (gyro_turns, turns)]
    sizes = [float(np.median(np.linalg.norm(item, axis=1))) for item in changes]
    if sizes[0] < STUCK * sizes[1] and np.median(np.abs(seen)) > CLEARLY:
        faults = ["stuck"]
    amounts = np.linalg.eigvalsh(spread)
    is_shown = signal > SIGNIFICANT**2 * len(seen) / 3 and amounts[1] > 0.01 * amounts[2]
    return Turning(faults, matrix, rotation, scale, bool(is_shown))


def _solved(slopes: Array, values: Array, ridge: float = 1e-6) -> Array:
    return np.linalg.solve(slopes.T @ slopes + ridge * np.eye(slopes.shape[1]), slopes.T @ values)
