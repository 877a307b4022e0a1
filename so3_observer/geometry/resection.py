"""A pose from the directions to known points."""

from typing import NamedTuple

import numpy as np

from . import batch, so3
from .batch import Array
from .so3 import Floats, Quaternion

HEADINGS = 24  # tried all round; the basin of a solution is wider than their 15 degrees
MAX_CANDIDATES = 3
ITERATIONS = 12
HEADING_ITERATIONS = 4  # from a start that is close already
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

    Besides the guess, it tries the attitude from which the rays would lie as the points do. The
    mirror sees the points' plane tilted the other way. Both are for a noise of 1 rad.
    """
    spread, offsets = batch.unit(rays.mean(axis=0)), points - points.mean(axis=0)
    facing = batch.nearest_rotation(offsets.T @ (rays - spread))
    candidates = []
    for quat in (so3.from_matrix(facing.tolist()), quat_guess):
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


class HeadingFits(NamedTuple):
    """The best pose near each of several headings. The first axis is the heading."""

    quats: Array
    positions: Array
    headings: Array  # rad from the prior's
    costs: Array  # chi-square, the priors' parts included
    shape_costs: Array  # the part of that which the shapes have
    misses: Array  # rad, of each centre
    information: Array  # of the attitude and the position


def fit_headings(
    points: Array, rays: Array, centres: int, sigmas: Floats, prior: Prior, headings: Array
) -> HeadingFits:
    """Fit a pose near each of evenly spaced headings, all at once.

    The first rows are `centres`, with the first of the `sigmas`. The others are corners in fours,
    of which only the shape counts, with the second.
    """
    first = batch.multiply(batch.exp(np.outer(headings, (0.0, 0.0, 1.0))), prior.quat_xyzw)
    turned = rays @ batch.matrix(first).swapaxes(1, 2)
    positions = _nearest_positions(points, turned, sigmas[0] ** 2, prior)
    variances = [prior.tilt_variance] * 2 + [(np.pi / len(headings)) ** 2]
    known = 1.0 / np.array(variances + [prior.position_variance] * 3)
    turns = np.zeros((len(headings), 3))
    for iteration in range(HEADING_ITERATIONS + 1):
        measured = turned @ batch.matrix(batch.exp(turns)).swapaxes(1, 2) if iteration else turned
        offsets = points - positions[:, None]
        distances = np.sqrt((offsets * offsets).sum(axis=2, keepdims=True)) + 1e-12
        references = offsets / distances
        across = (_EYE - references[..., None] * references[..., None, :]) / distances[..., None]
        chords = measured - references
        table = np.concatenate((chords[..., None], -batch.hat(measured), across), axis=3)
        corners = table[:, centres:].reshape(len(headings), -1, 4, 21)
        corners = (corners - corners.mean(axis=2, keepdims=True)).reshape(len(headings), -1, 7)
        table = table[:, :centres].reshape(len(headings), -1, 7)
        table = np.concatenate((table / sigmas[0], corners / sigmas[1]), axis=1)
        sums = table.swapaxes(1, 2) @ table
        departures = np.concatenate((turns, positions - prior.position), axis=1)
        information = sums[:, 1:, 1:] + np.diag(known + RIDGE)
        if iteration < HEADING_ITERATIONS:
            gradient = sums[:, 1:, 0] + known * departures
            steps = np.linalg.solve(information + 1e-6 * np.eye(6), gradient[..., None])[..., 0]
            shifts = np.abs(steps[:, 3:]).max(axis=1) / distances.min(axis=(1, 2))
            steps /= np.maximum(2.0 * np.maximum(np.abs(steps[:, :3]).max(axis=1), shifts), 1.0)[
                :, None
            ]
            turns, positions = turns - steps[:, :3], positions - steps[:, 3:]
    return HeadingFits(
        batch.multiply(batch.exp(turns), first),
        positions,
        (headings + turns[:, 2] + np.pi) % (2.0 * np.pi) - np.pi,
        sums[:, 0, 0] + departures**2 @ known,
        (corners[..., 0] ** 2).sum(axis=1) / sigmas[1] ** 2,
        np.linalg.norm(chords[:, :centres], axis=2),
        information,
    )


def _nearest_positions(points: Array, turned: Array, variance: float, prior: Prior) -> Array:
    """Return, for each set of rays in the world's axes, the point nearest to their lines."""
    across = _EYE - turned[..., None] * turned[..., None, :]
    weight = variance / prior.position_variance + 1e-9
    centre = prior.position if weight > 2e-9 else points.mean(axis=0)
    targets = (across @ points[..., None]).sum(axis=1) + weight * np.reshape(centre, (3, 1))
    return np.linalg.solve(across.sum(axis=1) + weight * _EYE, targets)[..., 0]
