"""Finds the markers of an extended map that are no longer where it has them.

The kept markers are fitted freely, and aligned with the map by a similarity. Each one's residual
position and orientation then get a Mahalanobis test, and the worst marker is left out until the
rest pass (Baarda's data snooping).
"""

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
MIN_SIGMAS = (0.005, radians(0.5))  # of a map; a move of a few of these is not worth a survey
MAX_DISTANCE = 5.0  # Mahalanobis, in three axes
RIVAL = 0.8  # of the worst marker's distance; another that is so far off may be the cause instead
MIN_WITNESSES = 3  # other markers, whose residuals show how good the map's shape is


def moved(fit: Fit) -> dict[int, list[int]]:
    """Return the ids of the markers that have moved, each with those that may have instead."""
    rows = np.flatnonzero(np.isin(fit.ids, list(fit.task.known)))
    if len(rows) < 2:
        return {}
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
    is_surveyed = any(marker.sigma for marker in given)
    agree, rivals = np.ones(len(rows), bool), {}
    while agree.sum() > 1:
        rescale = is_surveyed and agree.sum() > MIN_WITNESSES
        distances = _test(design[agree], changes[agree], draws[:, agree], stated[agree], rescale)
        if distances.max() < MAX_DISTANCE:
            break
        row = np.flatnonzero(agree)[distances.argmax()]
        rivals[row] = np.flatnonzero(agree)[distances > RIVAL * distances.max()]
        agree[row] = False
    if agree.sum() == 1:  # Nothing confirms the last one.
        rivals = dict.fromkeys(rivals, np.flatnonzero(agree))
    return {int(ids[row]): ids[own[agree[own]]].tolist() for row, own in rivals.items()}


def displacement(given: Marker, found: Marker) -> str:
    words = f"{dist(given.position, found.position):.2f} m"
    if given.quat_xyzw and found.quat_xyzw:
        words += f" and {degrees(so3.distance(given.quat_xyzw, found.quat_xyzw)):.1f} degrees"
    return words


def centre_has_moved(given: Marker, found: Marker) -> bool:
    """Test a marker that the map has without an orientation, and that was thus fitted freely."""
    sigma = np.hypot(max(stated_sigmas(given)[0], MIN_SIGMAS[0]), found.sigma or 0.0)
    return not given.quat_xyzw and bool(dist(given.position, found.position) > SIGNIFICANT * sigma)


def _similarity(points: Array) -> Array:
    """Return (markers, 6, 7): the change of each pose by a shift, a turn and a scale of all."""
    arms, design = points - points.mean(axis=0), np.zeros((len(points), 6, 7))
    design[:, :6, :6] = np.eye(6)
    design[:, :3, 3:6], design[:, :3, 6] = -batch.hat(arms), arms
    return design


def _residuals(design: Array, samples: Array, spreads: Array) -> Array:
    """Return what the best similarity leaves of each of the (samples, markers, 6)."""
    rows, roots = design.reshape(-1, 7), 1.0 / spreads.ravel()
    solver = np.linalg.pinv(rows * roots[:, None]) * roots
    return samples - (samples.reshape(len(samples), -1) @ solver.T @ rows.T).reshape(samples.shape)


def _test(design: Array, changes: Array, draws: Array, stated: Array, rescale: bool) -> Array:
    """Return each marker's Mahalanobis distance: of its position or its orientation, the larger.

    `draws` are of the fit's errors, and `stated` has the map's two sigmas for each marker.
    A surveyed map's are mostly errors that its markers share, such as the scale's. `rescale` lowers
    them to what the other markers' residuals show.
    """
    noise = np.random.default_rng(0).normal(size=draws.shape)

    def distances(stated: Array) -> tuple[Array, Array]:
        """Also return the spread of each component, by which the alignment weighs it."""
        theirs = np.maximum(stated, MIN_SIGMAS).repeat(3, axis=1)
        spreads = np.hypot(theirs, sigmas(_residuals(design, draws, theirs)))
        left = _residuals(design, np.concatenate([changes[None], draws + noise * theirs]), spreads)
        left = (left / spreads).reshape(len(left), -1, 2, 3)
        # Of two markers, the similarity absorbs a move along their line. Hence the ridge.
        covariances = np.einsum("smpi,smpj->mpij", left[1:], left[1:]) / len(draws)
        whitened = np.linalg.solve(covariances + 1e-6 * np.eye(3), left[0, ..., None])[..., 0]
        return np.sqrt((left[0] * whitened).sum(axis=2).max(axis=1)), spreads

    found, spreads = distances(stated)
    if not rescale:
        return found
    others = np.arange(len(design)) != found.argmax()
    left = _residuals(design[others], changes[None, others], spreads[others]).reshape(-1, 2, 3)
    shares = np.median(np.linalg.norm(left, axis=2) / stated[others], axis=0)
    return distances(stated * np.minimum(shares, 1.0))[0]
