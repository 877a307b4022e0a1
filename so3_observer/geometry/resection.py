"""A pose from the directions to known points."""

from typing import NamedTuple

import numpy as np

from . import batch, so3
from .batch import Array
from .so3 import Floats, Quaternion

HEADINGS = 24  # tried all round; the basin of a solution is wider than their 15 degrees
MAX_CANDIDATES = 3
ITERATIONS = 12
CONVERGED = 1e-4  # rad and m
RIDGE = 1e-12  # keeps a pose that the points leave free finite
UNKNOWN = 1e12  # m^2
_EYE = np.eye(3)


class Rows(NamedTuple):
    """Directions, linearised: `residuals` = `jacobians` (attitude error, position error)."""

    residuals: Array  # (n, 3), s x m: the terms of the paper's e_R, in the world frame
    jacobians: Array  # (n, 3, 6)
    chords: Array  # (n), |s - m|, which unlike s x m keeps growing up to half a turn
    distances: Array  # (n)


def linearise(offsets: Array, measured: Array) -> Rows:
    """Compare unit vectors m with the directions s of `offsets` from the camera, world frame.

    With errors (estimate less truth) of a turn x and a shift p,
    s x m = (I - s s^T) x + [s]x p / distance.
    """
    distances = np.sqrt((offsets * offsets).sum(axis=1)) + 1e-12
    references = offsets / distances[:, None]
    hats = batch.hat(references)
    jacobians = np.concatenate((-(hats @ hats), hats / distances[:, None, None]), axis=2)
    differences = measured - references
    chords = np.sqrt((differences * differences).sum(axis=1))
    return Rows((hats @ measured[:, :, None])[:, :, 0], jacobians, chords, distances)


class Prior(NamedTuple):
    """What is known of the pose beforehand; a variance may be huge."""

    quat_xyzw: Floats
    tilt_variance: float
    heading_variance: float
    position: Floats = so3.ZERO
    position_variance: float = UNKNOWN


class Candidate(NamedTuple):
    cost: float  # chi-square, the prior's part included
    quat_xyzw: Quaternion
    position: Array
    covariance: Array  # of the attitude and the position
    rows: Rows


def resect(points: Array, rays: Array, variance: float, prior: Prior) -> list[Candidate]:
    """Return the distinct poses that fit `rays` (body frame) to `points`, the best first.

    Given the attitude, the position is linear. So each heading is tried at the prior's tilt, and
    the best few are refined. That finds both sides of a flat marker's ambiguity.
    """
    if len(points) < 2 and prior.position_variance >= UNKNOWN:
        return []
    headings = np.outer(np.arange(HEADINGS) * 2.0 * np.pi / HEADINGS, (0.0, 0.0, 1.0))
    quats = batch.multiply(batch.exp(headings), prior.quat_xyzw)
    turned = rays @ batch.matrix(quats).swapaxes(1, 2)
    across = _EYE - turned[..., None] * turned[..., None, :]
    pull = variance / prior.position_variance + 1e-9
    centre = prior.position if pull > 2e-9 else points.mean(axis=0)
    targets = (across @ points[..., None]).sum(axis=1) + pull * np.reshape(centre, (3, 1))
    positions = np.linalg.solve(across.sum(axis=1) + pull * _EYE, targets)[..., 0]
    misses = batch.unit(points - positions[:, None] + 1e-12) - turned
    costs = (misses * misses).sum(axis=(1, 2))
    valleys = np.flatnonzero((costs <= np.roll(costs, 1)) & (costs <= np.roll(costs, -1)))
    found: list[Candidate] = []
    for index in valleys[np.argsort(costs[valleys])][:MAX_CANDIDATES]:
        new = _refine(points, rays, variance, prior, quats[index].tolist(), positions[index])
        if all(so3.distance(new.quat_xyzw, old.quat_xyzw) > np.pi / HEADINGS for old in found):
            found.append(new)
    return sorted(found, key=lambda candidate: candidate.cost)


def free_pose(points: Array, rays: Array, quat_guess: Floats) -> Candidate:
    """Return the best pose with nothing known beforehand; it takes four points.

    Besides the guess, it tries the attitude from which the rays would lie as the points do.
    """
    spread, offsets = batch.unit(rays.mean(axis=0)), points - points.mean(axis=0)
    facing = batch.nearest_rotation(offsets.T @ (rays - spread))
    candidates = []
    for quat in (so3.from_matrix(facing.tolist()), quat_guess):
        candidates += resect(points, rays, 1e-6, Prior(quat, 1e6, 1e6))
    return min(candidates, key=lambda candidate: candidate.cost)


def _refine(
    points: Array, rays: Array, variance: float, prior: Prior, start: Floats, position: Array
) -> Candidate:
    """Gauss-Newton, with steps that stay small beside the distance to the points."""
    quat = so3.normalize(start)
    variances = [prior.tilt_variance] * 2 + [prior.heading_variance] + [prior.position_variance] * 3
    known = 1.0 / np.array(variances)
    down_body = so3.rotate(so3.inverse(prior.quat_xyzw), so3.DOWN)
    for _ in range(ITERATIONS):
        rows = linearise(points - position, rays @ np.array(so3.matrix(quat)).T)
        tilt = so3.cross(so3.DOWN, so3.rotate(quat, down_body))
        heading = so3.yaw(so3.multiply(quat, so3.inverse(prior.quat_xyzw)))
        departure = np.array([*tilt[:2], heading, *(position - prior.position)])
        flat = rows.jacobians.reshape(-1, 6)
        information = flat.T @ flat / variance + np.diag(known)
        covariance = np.linalg.inv(information + RIDGE * information.trace() * np.eye(6))
        step = covariance @ (flat.T @ rows.residuals.ravel() / variance + known * departure)
        size = max(np.abs(step[:3]).max(), np.abs(step[3:]).max() / rows.distances.min())
        if size < CONVERGED:
            break
        step /= max(1.0, 2.0 * size)
        quat, position = so3.multiply(so3.exp((-step[:3]).tolist()), quat), position - step[3:]
    cost = float(rows.chords @ rows.chords / variance + known @ departure**2)
    return Candidate(cost, quat, position, covariance, rows)
