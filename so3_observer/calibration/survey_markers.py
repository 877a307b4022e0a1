"""Which markers a survey can place: those seen enough, and in one place."""

from collections import Counter
from itertools import combinations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..geometry.batch import Array
from .chaining import doubt
from .fit import Fit
from .recording import Recording
from .views import Views, groups

LEAST_VIEWS = 4
MIN_TWICE, TWICE_SHARE = 3, 0.02  # pictures, and of those that have it; fewer may be misreadings
OUTLIER = 6.0  # times the median residual
LEAST_OUTLIER = 0.004  # rad; a smaller residual is no sign that a marker is somewhere else
STEADY = 0.5  # of a residual; if it changes by more to the next view, it is noise
MAX_OUTLIERS = 0.15  # the share of a marker's views


def unusable(recording: Recording, views: Views, known: set[int]) -> dict[int, str]:
    """Return the markers that are left out from the start, each with the reason."""
    counts = Counter(views.ids.tolist())
    brief = {id_ for id_, count in counts.items() if count < LEAST_VIEWS} - known
    if len(recording.imu) < 2:
        brief -= _bridges(views, brief)
    return {
        id_: f"was seen too little: in {counts[id_]} picture(s), of {LEAST_VIEWS} needed"
        for id_ in brief
    } | {
        id_: "is there twice: both were in one picture"
        for id_, count in recording.twice.items()
        if count >= max(MIN_TWICE, TWICE_SHARE * counts[id_])
    }


def stray(fit: Fit) -> dict[int, str]:
    """Return the marker that fits worst, with the reason, if no one pose explains its views."""
    views, angles = fit.corners.views, fit.corners.angles(fit.state)
    troubled = angles > max(OUTLIER * np.median(angles), LEAST_OUTLIER)
    crowds = np.bincount(views.pictures)[views.pictures]
    if fit.has_imu:  # A marker in another place misses alike from one picture to the next.
        troubled &= fit.corners.changes(fit.state) < STEADY * angles
    else:  # Where two markers disagree in a picture of their own, either may be it.
        troubled |= (np.bincount(views.pictures, troubled) > 0)[views.pictures] & (crowds == 2)
    parts = [rows[(crowds[rows] > 1) | fit.has_imu] for rows in groups(views.ids)]
    parts = [rows for rows in parts if troubled[rows].sum() > max(MAX_OUTLIERS * len(rows), 2.0)]
    if not parts:
        return {}

    def suspicion(rows: Array) -> tuple[int, float]:
        apart = 0 if fit.has_imu else doubt(views.ids[rows[0]], views.pictures, views.ids)
        return apart, (troubled[rows].sum() - 1.0) / (len(rows) + 1.0)

    rows = max(parts, key=suspicion)
    times = views.times[rows]
    wrong, times = troubled[rows][np.argsort(times)], np.sort(times)
    # A marker that moved is wrong on one side of a moment, among the same neighbours.
    before = np.cumsum(wrong) + np.cumsum(~wrong[::-1])[::-1] - ~wrong
    split = int(np.abs(before - len(wrong) / 2).argmax())
    reason = "is there twice, or moved to and fro"
    if abs(before[split] / len(wrong) - 0.5) > 0.45:
        reason = f"moved at about {times[split]:.0f} s, or is there twice"
    return {int(views.ids[rows[0]]): f"{reason}: no one pose fits {wrong.mean():.0%} of its views"}


def _bridges(views: Views, brief: set[int]) -> set[int]:
    """Return those of the `brief` markers whose neighbours nothing else joins."""
    ids, rows = np.unique(views.ids, return_inverse=True)
    pairs = {pair for own in groups(views.pictures) for pair in combinations(rows[own], 2)}
    links: Array = np.reshape(sorted(pairs), (-1, 2)).astype(int)
    is_brief = np.isin(ids, list(brief))
    firm = links[~is_brief[links].any(axis=1)]
    graph = coo_matrix((np.ones(len(firm)), (firm[:, 0], firm[:, 1])), (len(ids),) * 2)
    parts, found = connected_components(graph, directed=False)[1], set()
    for row in np.flatnonzero(is_brief):
        neighbours = links[(links == row).any(axis=1)].ravel()
        if len(set(parts[neighbours[~is_brief[neighbours]]])) > 1:
            found.add(int(ids[row]))
    return found
