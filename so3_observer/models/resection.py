"""A pose from the directions to known points."""

from typing import NamedTuple

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion
from .camera import Reprojection, Rig
from .directions import DirectionModel, compare_directions
from .lens import Rays

HEADINGS = 24  # tried all round; the basin of a solution is wider than their 15 degrees
MAX_CANDIDATES = 3
ITERATIONS = 12
HEADING_ITERATIONS = 5  # from a start that is close already
CLOSE = 0.02  # rad; after a smaller step the linear model gives the cost
CONVERGED = 1e-4  # rad and m
RIDGE = 1e-12  # keeps a pose that the points leave free finite
UNKNOWN = 1e12  # m^2
_EYE = np.eye(3)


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
    rows: DirectionModel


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
    positions = _nearest_positions(points, turned, variance, prior)
    misses = batch.unit(points - positions[:, None] + 1e-12) - turned
    costs = (misses * misses).sum(axis=(1, 2))
    valleys = np.flatnonzero((costs <= np.roll(costs, 1)) & (costs <= np.roll(costs, -1)))
    found: list[Candidate] = []
    for index in valleys[np.argsort(costs[valleys])][:MAX_CANDIDATES]:
        new = _refine(points, rays, variance, prior, quats[index].tolist(), positions[index])
        if all(so3.distance(new.quat_xyzw, old.quat_xyzw) > np.pi / HEADINGS for old in found):
            found.append(new)
    return sorted(found, key=lambda candidate: candidate.cost)


def free_poses(points: Array, rays: Array, quat_guess: Floats) -> tuple[Candidate, Candidate]:
    """Return the best pose with nothing known beforehand, and its mirror; it takes four points.

    If the guess leads to no close fit, it tries the attitude from which the rays lie as the points
    do. The mirror sees the points' plane tilted the other way. Both are for a noise of 1 rad.
    """
    spread, offsets = batch.unit(rays.mean(axis=0)), points - points.mean(axis=0)
    facing = batch.nearest_rotation(offsets.T @ (rays - spread))
    candidates: list[Candidate] = []
    size = np.square(rays - spread).sum()
    for quat in (quat_guess, so3.from_matrix(facing.tolist())):
        if not any(candidate.cost < CLOSE**2 * size for candidate in candidates):
            candidates += resect(points, rays, 1.0, Prior(quat, UNKNOWN, UNKNOWN))
    best = min(candidates, key=lambda candidate: candidate.cost)
    normal, rotation = np.linalg.svd(offsets)[2][2], np.array(so3.matrix(best.quat_xyzw))
    flip = _EYE - 2.0 * np.outer(normal, normal)
    flipped = flip @ rotation @ (_EYE - 2.0 * np.outer(spread, spread))
    quat = so3.from_matrix(flipped.tolist())
    position = points.mean(axis=0) - flipped @ spread * best.rows.distances.mean()
    mirror = _refine(points, rays, 1.0, Prior(quat, UNKNOWN, UNKNOWN), quat, position)
    return (best, mirror) if best.cost <= mirror.cost else (mirror, best)


def _refine(
    points: Array, rays: Array, variance: float, prior: Prior, start: Floats, position: Array
) -> Candidate:
    """Gauss-Newton, with steps that stay small beside the distance to the points."""
    quat = so3.normalize(start)
    variances = [prior.tilt_variance] * 2 + [prior.heading_variance] + [prior.position_variance] * 3
    known = 1.0 / np.array(variances)
    down_body = so3.rotate(so3.inverse(prior.quat_xyzw), so3.DOWN)
    for _ in range(ITERATIONS):
        rows = compare_directions(points - position, rays @ np.array(so3.matrix(quat)).T)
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


class HeadingFits(NamedTuple):
    """The best pose near each of several headings. The first axis is the heading."""

    quats: Array
    positions: Array
    headings: Array  # rad from the prior's
    costs: Array  # chi-square, the priors' parts included
    misses: Array  # rad, of each centre
    information: Array  # of the attitude and the position


def fit_headings(
    points: Array, rays: Array, sigmas: Floats, prior: Prior, headings: Array, leeway: float
) -> HeadingFits:
    """Fit a pose at each heading, all at once; `leeway` is the sigma by which it may leave that.

    `points` and `rays` are (views, 1 or 5, 3): each marker's centre, and then its corners. The
    `sigmas` are those of a centre and of a shape. The prior may have a position for each heading.
    """
    count, views, corners = len(headings), len(points), slice(points.shape[1] > 1, None)
    first = batch.multiply(batch.exp(np.outer(headings, (0.0, 0.0, 1.0))), prior.quat_xyzw)
    turned = rays.reshape(-1, 3) @ batch.matrix(first).swapaxes(1, 2)
    positions = _nearest_positions(points.reshape(-1, 3), turned, sigmas[0] ** 2, prior)
    variances = [prior.tilt_variance] * 2 + [leeway**2] + [prior.position_variance] * 3
    known, turns = 1.0 / np.array(variances), np.zeros((count, 3))
    points, optics = np.tile(points, (count, 1, 1)), Rays(np.tile(rays[:, corners], (count, 1, 1)))
    spokes, still = points[:, corners] - points[:, :1], np.zeros(3)
    for _ in range(HEADING_ITERATIONS):
        R = batch.matrix(batch.multiply(batch.exp(turns), first)).repeat(views, 0)
        rig = Rig(R, positions.repeat(views, 0), still, still, _EYE, still, np.zeros((1, 1)))
        model = Reprojection(optics, rig, points[:, 0], spokes, 0.0)
        parts = (model.residuals[..., None], model.by_attitude, -model.by_marker_position)
        table = np.concatenate(parts, axis=2)
        table = (table / np.repeat(sigmas, (2, 6))[: table.shape[1], None]).reshape(count, -1, 7)
        sums = table.swapaxes(1, 2) @ table
        departures = np.concatenate((turns, positions - prior.position), axis=1)
        information = sums[:, 1:, 1:] + np.diag(known + RIDGE)
        gradient = sums[:, 1:, 0] + known * departures
        ridge = 1e-6 + RIDGE * np.trace(sums, axis1=1, axis2=2)[:, None, None]
        steps = np.linalg.solve(information + ridge * np.eye(6), gradient[..., None])[..., 0]
        shifts = np.abs(steps[:, 3:]).max(axis=1) / model.distances.reshape(count, -1).min(axis=1)
        sizes = np.maximum(np.abs(steps[:, :3]).max(axis=1), shifts)
        costs = sums[:, 0, 0] + departures**2 @ known
        costs -= (steps * gradient).sum(axis=1) * np.minimum(CLOSE / (sizes + 1e-12), 1.0)
        steps /= np.maximum(2.0 * sizes, 1.0)[:, None]
        turns, positions = turns - steps[:, :3], positions - steps[:, 3:]
        if sizes[costs.argmin()] < CLOSE and views == 1:
            break
    return HeadingFits(
        batch.multiply(batch.exp(turns), first),
        positions,
        (headings + turns[:, 2] + np.pi) % (2.0 * np.pi) - np.pi,
        costs,
        np.hypot(*model.residuals[:, :2].T).reshape(count, views),
        information,
    )


def _nearest_positions(points: Array, turned: Array, variance: float, prior: Prior) -> Array:
    """Return, for each set of rays in the world's axes, the point nearest to their lines."""
    across = _EYE - turned[..., None] * turned[..., None, :]
    weight = variance / prior.position_variance + 1e-9
    centre = prior.position if weight > 2e-9 else points.mean(axis=0)
    targets = (across @ points[..., None]).sum(axis=1) + weight * np.asarray(centre)[..., None]
    return np.linalg.solve(across.sum(axis=1) + weight * _EYE, targets)[..., 0]
