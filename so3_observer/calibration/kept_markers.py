"""Finds the markers of an extended map that are no longer where it has them."""

from math import degrees, dist, radians

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..storage.marker_map import Marker
from .doubts import SIGNIFICANT
from .fit import Fit
from .least_squares import Prior, difference, sigmas
from .unknowns import stated_sigmas

ANY_MOVE, ANY_TURN = 3.0, 1.0  # m and rad, as the prior of a marker that is set free
LEAST_MOVE, LEAST_TURN = 0.02, radians(2.0)  # less is not worth another survey
MAP_SIGNIFICANT = 2.5  # times the RMS of an error in three axes: 4.3 sigmas on one
ENOUGH_WITNESSES = 4  # markers, whose scatter shows how good a map is


def moved(fit: Fit) -> list[int]:
    """Set the kept markers free, and return those that then disagree with the others.

    The free map is aligned with the given one by a similarity, without the worst marker until the
    rest agree. Of two that disagree, either may have moved, so both are returned.
    """
    rows = np.flatnonzero(np.isin(fit.ids, list(fit.task.known)))
    if len(rows) < 2:
        return []
    ids, priors = fit.ids[rows], {}
    for name, wide in (("marker.position", ANY_MOVE), ("marker.attitude", ANY_TURN)):
        priors[name] = Prior(fit.priors[name].mean, fit.priors[name].sigma.copy())
        priors[name].sigma[rows] = wide
    priors["tilt"] = Prior(fit.state["tilt"], np.zeros((1, 2)))
    state, errors = fit.trial(fit.priors | priors)
    given = [fit.task.known[id_] for id_ in ids.tolist()]
    places, quats = (np.array([marker[field] for marker in given]) for field in (0, 1))
    found = state["marker.position"][rows]
    changes = np.hstack([found - places, difference(state["marker.attitude"][rows], quats, places)])
    draws = np.concatenate([errors[f"marker.{part}"] for part in ("position", "attitude")], axis=2)
    stated = np.array([stated_sigmas(marker) for marker in given])
    design, draws = _similarity(0.5 * (found + places)), draws[:, rows]
    agree = np.ones(len(rows), bool)
    while True:
        suspect = _worst(design[agree], changes[agree], draws[:, agree], stated[agree])
        if suspect is None:
            return ids[~agree].tolist()
        if agree.sum() == 2:
            return ids.tolist()
        agree[np.flatnonzero(agree)[suspect]] = False


def displacement(given: Marker, found: Marker) -> str:
    words = f"{dist(given.position, found.position):.2f} m"
    if given.quat_xyzw and found.quat_xyzw:
        words += f" and {degrees(so3.distance(given.quat_xyzw, found.quat_xyzw)):.1f} degrees"
    return words


def is_elsewhere(given: Marker, found: Marker) -> bool:
    """Compare the centres, for a marker that the map has without an orientation."""
    sigma = np.hypot(stated_sigmas(given)[0], found.sigma or 0.0)
    return bool(dist(given.position, found.position) > max(SIGNIFICANT * sigma, LEAST_MOVE))


def _similarity(points: Array) -> Array:
    """Return (markers, 6, 7): the change of each pose by a shift, a turn and a scale of all."""
    arms, design = points - points.mean(axis=0), np.zeros((len(points), 6, 7))
    design[:, :6, :6] = np.eye(6)
    design[:, :3, 3:6], design[:, :3, 6] = -batch.hat(arms), arms
    return design


def _worst(design: Array, changes: Array, draws: Array, stated: Array) -> int | None:
    """Return the row of the marker that is furthest from the others, if that is significant."""
    count, spreads = len(design), np.maximum(stated, 0.25 * np.array((LEAST_MOVE, LEAST_TURN)))
    noise = np.random.default_rng(0).normal(size=draws.shape) * stated.repeat(3, axis=1)
    samples = np.concatenate([changes[None], draws, noise])

    def misalignments(used: Array) -> tuple[Array, Array, Array]:
        """Return each marker's distance and angle, and their RMS by the fit's and by the map's."""
        roots = (used[:, None] / spreads).repeat(3)
        solver = np.linalg.pinv(design.reshape(-1, 7) * roots[:, None]) * roots
        similarities = samples.reshape(len(samples), -1) @ solver.T
        left = samples - np.einsum("mij,sj->smi", design, similarities)
        sizes = np.linalg.norm(left.reshape(-1, count, 2, 3), axis=3)
        return sizes[0], sigmas(sizes[1 : 1 + len(draws)]), sigmas(sizes[1 + len(draws) :])

    used = np.ones(count, bool)
    sizes, ours, theirs = misalignments(used)
    row = int((sizes / (np.hypot(ours, theirs) + 1e-9)).max(axis=1).argmax())
    if count > 2:
        used[row] = False
        sizes, ours, theirs = misalignments(used)
    if used.sum() >= ENOUGH_WITNESSES:
        # A surveyed map's sigmas are mostly its scale's, so its shape may be far better than they.
        theirs = theirs * np.minimum(2.0 * sigmas(sizes[used] / theirs[used]), 1.0)
    limits = np.hypot(SIGNIFICANT * ours[row], MAP_SIGNIFICANT * theirs[row])
    return row if (sizes[row] > np.maximum(limits, (LEAST_MOVE, LEAST_TURN))).any() else None
