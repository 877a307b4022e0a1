"""Where a fit's nodes are in time, and which views and positions hang on each."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from .path import Path
from .views import ENOUGH_VIEWS, RARE, Views, groups, spaced, thinned

FINE_STEP, COARSE_STEP = 0.09, 0.19  # s between nodes; the latter without pictures, or if long
LONG = 120.0  # s
MAX_LOST_TURN = 3e-4  # rad that lost IMU samples may hide between a picture and its node
MAX_POSITION_GAP = 0.25  # s


class Layout(NamedTuple):
    path: Path
    views: Views
    nodes: Array  # of each view


def with_imu(imu: Array, views: Views, offsets: Array) -> Layout:
    """Put the nodes at pictures, and evenly between them, from the first sample to the last."""
    start, end = imu[[0, -1], 0]
    times = views.times + offsets[views.cameras]
    step = FINE_STEP if end - start < LONG else COARSE_STEP
    at_pictures = spaced(times[(times > start + 0.2 * step) & (times < end - 0.2 * step)], step)
    pieces = [
        np.linspace(a, b, max(round((b - a) / COARSE_STEP), 1), endpoint=False)
        for a, b in pairwise([start, *at_pictures, end])
    ]
    path = Path(np.concatenate([*pieces, [end]]), imu, so3.IDENTITY)
    nodes = path.nearest(times)
    usable = np.abs(path.gap_variances(path.times[nodes], times)[:, 0]) < MAX_LOST_TURN**2
    usable &= (times >= start) & (times <= end)
    views, nodes, apart = (
        views.where(usable),
        nodes[usable],
        np.abs(times - path.times[nodes])[usable],
    )
    # Of each camera, the picture that is nearest to a node counts as the node's own.
    keys, nearest = (
        nodes * (len(offsets)) + views.cameras,
        np.full(len(path.times) * len(offsets), np.inf),
    )
    np.minimum.at(nearest, keys, apart)
    kept = thinned(views, apart == nearest[keys])
    return Layout(path, views.where(kept), nodes[kept])


def without_imu(views: Views, offsets: Array, rigid: bool) -> Layout:
    """Give each picture a node. The cameras of a `rigid` rig share one at the same time."""
    times = views.times + offsets[views.cameras]
    keys, nodes = np.unique(
        np.column_stack([times, views.cameras * (not rigid)]), axis=0, return_inverse=True
    )
    return Layout(Path(keys[:, 0], None, so3.IDENTITY), views, nodes.ravel())


def key_pictures(views: Views) -> Array:
    """Return the views of pictures a step apart, and of those with markers that seldom meet."""
    kept = views.is_rare()
    for own in groups(views.cameras):
        kept[own] |= np.isin(views.times[own], spaced(views.times[own], FINE_STEP))
    pictures = [rows for rows in groups(views.pictures) if 1 < len(rows) < 4]
    companies = [frozenset(views.ids[rows].tolist()) for rows in pictures]
    counts = Counter(companies)
    for rows, company in zip(pictures, companies):
        kept[rows] |= counts[company] < RARE / 3
    return np.isin(views.pictures, views.pictures[kept])


def few_enough(views: Views) -> Views:
    """Return the views for a fit with no IMU."""
    if len(views.ids) > ENOUGH_VIEWS / 2:
        views = views.where(key_pictures(views))
    return views.where(thinned(views, np.ones(len(views.ids), bool)))


def fixes(path: Path, track: Array, offset: float) -> tuple[Array, Array]:
    """Return nodes, and for each a row of `track`: the time, a position and its variance."""
    if path.imu is None:
        times = path.times - offset
        after = np.clip(np.searchsorted(track[:, 0], times), 1, len(track) - 1)
        before, later = track[after - 1, 0], track[after, 0]
        nodes = np.flatnonzero(
            (before <= times) & (times <= later) & (later - before < MAX_POSITION_GAP)
        )
        return nodes, batch.interpolate_vectors(track[:, 0], track, times[nodes])
    rows = track[np.isin(track[:, 0], spaced(track[:, 0], 0.5 * FINE_STEP))]
    rows = rows[(rows[:, 0] + offset > path.times[0]) & (rows[:, 0] + offset < path.times[-1])]
    nodes = path.nearest(rows[:, 0] + offset)
    whole = (
        np.abs(path.gap_variances(path.times[nodes], rows[:, 0] + offset)[:, 0]) < MAX_LOST_TURN**2
    )
    return nodes[whole], rows[whole]
