"""The first guess with no IMU: markers are chained together along their most reliable pairs.

A small marker fits two poses in any one picture. Only the true one keeps its place against the
neighbours as the camera moves, so each pair of markers votes over all its pictures.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import radians

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from ..geometry.batch import Array
from .single_poses import Squares, inverted
from .views import groups

NEIGHBOURS = 5  # in one picture, with which each marker is paired
MAX_VOTERS = 30  # pictures of a pair
AGREEING = radians(10.0)  # and the same share of the pair's distance from the camera
DOUBTFUL = 1e-3  # of a pair's votes, if one of its markers may be there twice
CLEARLY = 0.8  # of the present cost
UNSEEN = (3, 10, 30, 100, 300)  # pictures without a marker, each of which raises that doubt
MAX_TRIED = 8  # markers of a picture, or views of a marker, whose poses are tried

Links = dict[int, dict[int, tuple[float, Array]]]
"""For markers a and b: the votes for T_a_b, and that pose."""


def place(views: Squares, known: Mapping[int, Array]) -> dict[int, Array]:
    """Return T_map_marker for all that the `known` ones reach; with none, for the largest part."""
    links = _pair_links(views)
    doubts = {id_: doubt(id_, views.pictures, views.ids) for id_ in links}
    if known:
        return _chain(links, doubts, known)
    ids, counts = np.unique(views.ids, return_counts=True)
    parts: list[dict[int, Array]] = []
    for id_ in ids[np.argsort(-counts, kind="stable")].tolist():
        if not any(id_ in part for part in parts):
            parts.append(_chain(links, doubts, {id_: np.eye(4)}))
    return max(parts, key=len)


def _pair_links(views: Squares) -> Links:
    together: dict[tuple[int, int], set[tuple[int, int]]] = defaultdict(set)
    for rows in groups(views.pictures):
        centres = views.rays[rows].mean(axis=1)
        nearest = rows[np.argsort(-centres @ centres.T, axis=1)[:, 1 : 1 + NEIGHBOURS]]
        for row, others in zip(rows.tolist(), nearest.tolist()):
            for other in others:
                a, b = sorted((row, other), key=views.ids.__getitem__)
                together[int(views.ids[a]), int(views.ids[b])].add((a, b))
    odds = np.exp(-0.5 * views.penalties()) + 0.01
    odds /= odds.sum(axis=1, keepdims=True)
    links: Links = defaultdict(dict)
    for (a, b), pairs in together.items():
        votes, pose = _vote(views, odds, *np.array(_spread(sorted(pairs), MAX_VOTERS)).T)
        links[a][b], links[b][a] = (votes, pose), (votes, inverted(pose))
    return links


def _chain(links: Links, doubts: dict[int, int], known: Mapping[int, Array]) -> dict[int, Array]:
    """Return T_map_marker for all that can be reached from the `known` ones."""
    poses: dict[int, Array] = {}
    waiting = [(-np.inf, id_, id_) for id_ in sorted(known)]
    while waiting:
        _, parent, id_ = heapq.heappop(waiting)
        if id_ not in poses:
            poses[id_] = known[id_] if id_ in known else poses[parent] @ links[parent][id_][1]
            for other, (votes, _) in links.get(id_, {}).items():
                weight = DOUBTFUL ** max(doubts[id_], doubts[other])
                heapq.heappush(waiting, (-votes * weight, id_, other))
    return poses


def best_poses(views: Squares, owners: Array, others: Array, of_cameras: bool) -> Array:
    """Return, for each owner in order, the pose from one of its rows that best fits them all.

    The owners are cameras and `others` has each row's T_map_marker, or the other way round.
    """
    single = inverted(views.poses) if of_cameras else views.poses
    found = []
    for rows in groups(owners):
        tried = np.array(_spread(rows, MAX_TRIED))
        candidates = (others[tried, None] @ single[tried]).reshape(-1, 1, 4, 4)
        cameras, markers = (candidates, others[rows]) if of_cameras else (others[rows], candidates)
        misses = views.where(rows).misses(inverted(cameras) @ markers)
        found.append(candidates[np.sqrt(misses).sum(axis=1).argmin(), 0])
    return np.array(found)


def better_poses(
    views: Squares, owners: Array, present: Array, others: Array, of_cameras: bool
) -> dict[int, Array]:
    """Return those `best_poses` that fit clearly better than each row's `present` one, by owner."""
    keys, rows = np.unique(owners, return_inverse=True)
    best, costs = best_poses(views, owners, others, of_cameras), []
    for poses in (best[rows], present):
        cameras, markers = (poses, others) if of_cameras else (others, poses)
        costs.append(np.bincount(rows, views.misses(inverted(cameras) @ markers) ** 0.5))
    better = costs[0] < CLEARLY * costs[1]
    return dict(zip(keys[better].tolist(), best[better]))


def _spread(items: Iterable[object], most: int) -> list[object]:
    items = list(items)
    return items[:: (len(items) - 1) // most + 1]


def _vote(views: Squares, odds: Array, first: Array, second: Array) -> tuple[float, Array]:
    poses = (inverted(views.poses[first])[:, :, None] @ views.poses[second][:, None]).reshape(
        -1, 4, 4
    )
    weights = (odds[first][:, :, None] * odds[second][:, None]).ravel()
    turns, shifts = poses[:, :3, :3].reshape(-1, 9), poses[:, :3, 3]
    distance = np.median(np.linalg.norm(views.poses[first, 0, :3, 3], axis=1))
    squares = 3.0 - turns @ turns.T + ((shifts[:, None] - shifts) ** 2).sum(axis=2) / distance**2
    support = np.exp(-squares / AGREEING**2) * weights
    best = support[(support.sum(axis=1) * weights**0.1).argmax()]
    pose = np.tensordot(best / best.sum(), poses, 1)
    left, _, right = np.linalg.svd(pose[:3, :3])
    pose[:3, :3] = left @ right
    return float(best.sum() ** 2 / len(first)), pose


def doubt(id_: int, pictures: Array, ids: Array) -> int:
    """Return for how many of UNSEEN a marker's visits fall into groups with no common neighbour."""
    pictures = np.unique(pictures, return_inverse=True)[1]
    own = pictures[ids == id_]
    beside = np.isin(pictures, own) & (ids != id_)
    _, columns = np.unique(ids[beside], return_inverse=True)
    count = 0
    for unseen in UNSEEN if beside.any() else ():
        visits = np.cumsum(np.diff(own, prepend=own[0]) > unseen)
        _, rows = np.unique(visits[np.searchsorted(own, pictures[beside])], return_inverse=True)
        met = csr_matrix((np.ones(len(rows)), (rows, columns)))
        count += connected_components(met @ met.T, directed=False)[0] > 1
    return count
