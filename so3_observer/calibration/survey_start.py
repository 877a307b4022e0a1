"""The survey's first guess: markers are chained together along their most reliable pairs.

A small marker fits two poses in any one picture. Only the true one keeps its place against the
neighbours as the camera moves, so each pair of markers votes over all its pictures.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import combinations
from math import radians

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..geometry.batch import Array
from .single_poses import inverted
from .survey_views import Views

NEIGHBOURS = 5  # in one picture, with which each marker is paired
MAX_VOTERS = 30  # pictures of a pair
AGREEING = radians(10.0)  # and the same share of the pair's distance from the camera
DOUBTFUL = 1e-3  # of a pair's votes, if one of its markers may be there twice
MAX_TRIED = 8  # markers of a picture, or views of a marker, whose poses are tried

Links = dict[int, dict[int, tuple[float, Array]]]
"""For markers a and b: the votes for T_a_b, and that pose."""


def pair_links(views: Views) -> Links:
    together: dict[tuple[int, int], set[tuple[int, int]]] = defaultdict(set)
    for rows in groups(views.frames):
        centres = views.rays[rows].mean(axis=1)
        nearest = rows[np.argsort(-centres @ centres.T, axis=1)[:, 1 : 1 + NEIGHBOURS]]
        for row, others in zip(rows.tolist(), nearest.tolist()):
            for other in others:
                a, b = sorted((row, other), key=views.ids.__getitem__)
                together[int(views.ids[a]), int(views.ids[b])].add((a, b))
    misses = views.misses(views.poses.swapaxes(0, 1)).T ** 2
    variance = np.median(misses[:, 0]) * 4.0 + 1e-12  # Six of eight freedoms went into the pose.
    odds = np.exp(-2.0 * (misses - misses.min(axis=1, keepdims=True)) / variance) + 0.01
    odds /= odds.sum(axis=1, keepdims=True)
    links: Links = defaultdict(dict)
    for (a, b), pairs in together.items():
        votes, pose = _vote(views, odds, *np.array(_spread(sorted(pairs), MAX_VOTERS)).T)
        links[a][b], links[b][a] = (votes, pose), (votes, inverted(pose))
    return links


def chain(links: Links, known: Mapping[int, Array]) -> dict[int, Array]:
    """Return T_map_marker for all that can be reached from the `known` ones."""
    doubtful = {id_ for id_ in links if _has_two_neighbourhoods(id_, links)}
    poses: dict[int, Array] = {}
    waiting = [(-np.inf, id_, id_) for id_ in sorted(known)]
    while waiting:
        _, parent, id_ = heapq.heappop(waiting)
        if id_ not in poses:
            poses[id_] = known[id_] if id_ in known else poses[parent] @ links[parent][id_][1]
            for other, (votes, _) in links.get(id_, {}).items():
                weight = DOUBTFUL ** len(doubtful & {id_, other})
                heapq.heappush(waiting, (-votes * weight, id_, other))
    return poses


def best_poses(views: Views, owners: Array, others: Array, of_cameras: bool) -> Array:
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


def groups(keys: Array) -> list[Array]:
    """Return the rows of each key, by key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _spread(items: Iterable[object], most: int) -> list[object]:
    items = list(items)
    return items[:: (len(items) - 1) // most + 1]


def _vote(views: Views, odds: Array, first: Array, second: Array) -> tuple[float, Array]:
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


def _has_two_neighbourhoods(id_: int, links: Links) -> bool:
    """Return whether a marker's neighbours fall into groups that are never seen together."""
    neighbours = list(links[id_])
    joined = np.eye(len(neighbours))
    for (row, a), (column, b) in combinations(enumerate(neighbours), 2):
        joined[row, column] = b in links[a]
    return connected_components(joined, directed=False)[0] > 1
