"""Bundle adjustment: the poses of all markers and key frames that best fit the corners."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry import batch
from ..geometry.batch import Array
from . import survey_start
from .single_poses import SQUARE, inverted
from .sparse_fit import Solution, block_rows, solve
from .survey_views import KeyFrame, Views

LEAST_VIEWS = 4  # key frames together with another marker
OUTLIER = 6.0  # times the median residual
LEAST_OUTLIER = 0.004  # rad; a smaller residual is no sign that a marker is somewhere else
MAX_OUTLIERS = 0.15  # the share of a marker's views
HELD = 1e18  # the information that holds a known marker in place
LENS_SIGMA = 0.02  # of that radial term, beforehand
ITERATIONS = 30
MAX_MARKERS = 1000


class Survey(NamedTuple):
    markers: dict[int, Array]  # T_map_marker
    cameras: dict[int, Array]  # T_map_camera, by key frame
    sigmas: dict[int, float]  # m, along the worst axis, against the markers as a whole
    residuals: dict[int, float]  # rad
    views: dict[int, int]
    left_out: dict[int, str]  # and why


class _State(NamedTuple):
    poses: Array  # (n, 4, 4): the key frames', then the markers'
    lenses: Array  # each camera's radial term


class _Bundle:
    """Each camera gets one radial term: what is left of its distortion would bend the whole map."""

    def __init__(self, views: Views, held: Mapping[int, Array], lens_of: Array) -> None:
        self.views = views
        self.frames, self.camera_of = np.unique(views.frames, return_inverse=True)
        self.ids, marker_of = np.unique(views.ids, return_inverse=True)
        self.marker_of = marker_of + len(self.frames)
        self.held = np.concatenate(
            [np.zeros(len(self.frames), bool), np.isin(self.ids, list(held))]
        )
        self.lenses, self._lens_of = lens_of.max() + 1, lens_of[views.frames]
        cosines = views.rays[..., 2:]
        self._bends = (views.rays * cosines - (0.0, 0.0, 1.0)) * (1.0 - cosines**2)

    def residuals(self, state: _State) -> Array:
        _, offsets, measured = self._geometry(state)
        return (batch.unit(offsets) - measured).reshape(-1, 12)

    def jacobian(self, state: _State) -> object:
        """A step turns a pose about its own origin, and shifts it, both in the map's axes."""
        arms, offsets, measured = self._geometry(state)
        distances = np.linalg.norm(offsets, axis=2)[..., None, None]
        across = (np.eye(3) - offsets[..., None] * offsets[..., None, :] / distances**2) / distances
        bends = state.poses[self.camera_of, None, :3, :3] @ self._bends[..., None]
        blocks = [batch.hat(measured), -across, -across @ batch.hat(arms), across, -bends]
        owners = np.repeat(np.column_stack([self.camera_of, self.marker_of]), 6, axis=1)
        count = 6 * len(state.poses)
        columns = np.column_stack([6 * owners + np.tile(np.arange(6), 2), count + self._lens_of])
        return block_rows(
            np.concatenate(blocks, axis=3).reshape(-1, 12, 13), columns, count + self.lenses
        )

    def moved(self, state: _State, step: Array) -> _State:
        poses = state.poses.copy()
        steps = step[: 6 * len(poses)].reshape(-1, 6) * ~self.held[:, None]
        poses[:, :3, :3] = batch.matrix(batch.exp(steps[:, :3])) @ poses[:, :3, :3]
        poses[:, :3, 3] += steps[:, 3:]
        return _State(poses, state.lenses + step[6 * len(poses) :])

    def prior(self, state: _State) -> tuple[Array, Array]:
        known = np.repeat(self.held * HELD + 1e-3, 6)
        return np.append(known, [LENS_SIGMA**-2] * self.lenses), np.append(
            0.0 * known, state.lenses
        )

    def _geometry(self, state: _State) -> tuple[Array, Array, Array]:
        cameras, markers = state.poses[self.camera_of], state.poses[self.marker_of]
        arms = SQUARE * self.views.sizes[:, None, None] @ markers[:, :3, :3].swapaxes(1, 2)
        offsets = arms + (markers - cameras)[:, None, :3, 3]
        rays = batch.unit(self.views.rays + self._bends * state.lenses[self._lens_of, None, None])
        return arms, offsets, rays @ cameras[:, :3, :3].swapaxes(1, 2)


def fit_markers(
    frames: list[KeyFrame],
    views: Views,
    known: Mapping[int, Array],
    left_out: dict[int, str],
    tick: Callable[[], object],
) -> Survey:
    """`known` markers stay where they are. With none, the most seen marker is the origin."""
    seen = set(views.ids.tolist())
    if len(seen) > MAX_MARKERS:
        raise InputError(f"there are {len(seen)} markers; the limit of a survey is {MAX_MARKERS}")
    lens_of = np.unique([frame.camera.name for frame in frames], return_inverse=True)[1]
    while True:
        usable = _seen_enough(views.where(~np.isin(views.ids, list(left_out))), known, left_out)
        links = survey_start.pair_links(usable)
        held = {id_: pose for id_, pose in known.items() if id_ in usable.ids}
        if known and not held:
            raise InputError("no marker of the map that is extended was seen with its corners")
        start = survey_start.chain(links, held) if held else _largest_part(usable, links)
        held = held or dict([next(iter(start.items()))])
        bundle = _Bundle(usable.where(np.isin(usable.ids, list(start))), held, lens_of)
        solution = _adjust(bundle, start, tick)
        if not (strays := _strays(bundle, solution, frames)):
            break
        left_out |= strays
    for id_ in seen - set(start) - set(left_out):
        left_out[id_] = "is not connected to the rest: it was never in one picture with them"
    count, ids = len(bundle.frames), bundle.ids.tolist()
    rows = survey_start.groups(bundle.marker_of)
    return Survey(
        dict(zip(ids, solution.state.poses[count:])),
        dict(zip(bundle.frames.tolist(), solution.state.poses[:count])),
        dict(zip(ids, _sigmas(bundle, solution, free=not known))),
        {id_: float(np.median(solution.sizes[own])) * 3.0**0.5 for id_, own in zip(ids, rows)},
        {id_: len(own) for id_, own in zip(ids, rows)},
        left_out,
    )


def _seen_enough(views: Views, known: Mapping[int, Array], left_out: dict[int, str]) -> Views:
    ids, counts = np.unique(views.ids, return_counts=True)
    company = views.ids[np.bincount(views.frames)[views.frames] > 1] if len(ids) else ids
    for id_, count in zip(ids.tolist(), counts.tolist()):
        shared = int(np.count_nonzero(company == id_))
        if id_ not in known and (shared or count) < LEAST_VIEWS:
            left_out[id_] = (
                f"was seen too little: in {shared or count} key frame(s), of {LEAST_VIEWS} needed"
            )
    views = views.where(~np.isin(views.ids, list(left_out)))
    if not len(views.ids):
        reasons = "; ".join(f"marker {id_} {why}" for id_, why in list(left_out.items())[:5])
        raise InputError(f"no marker is left to survey: {reasons}")
    return views


def _largest_part(views: Views, links: survey_start.Links) -> dict[int, Array]:
    ids, counts = np.unique(views.ids, return_counts=True)
    parts: list[dict[int, Array]] = []
    for id_ in ids[np.argsort(-counts, kind="stable")].tolist():
        if not any(id_ in part for part in parts):
            parts.append(survey_start.chain(links, {id_: np.eye(4)}))
    return max(parts, key=len)


def _adjust(bundle: _Bundle, start: Mapping[int, Array], tick: Callable[[], object]) -> Solution:
    """Solve; then give each pose that fits badly another start, in case it is flipped."""
    views, count = bundle.views, len(bundle.frames)
    markers = np.array([start[id_] for id_ in bundle.ids.tolist()])
    cameras = survey_start.best_poses(views, views.frames, markers[bundle.marker_of - count], True)
    solution = solve(
        bundle,
        _State(np.concatenate([cameras, markers]), np.zeros(bundle.lenses)),
        ITERATIONS,
        tick,
    )
    poses = solution.state.poses.copy()
    for owners, others in (
        (bundle.marker_of, bundle.camera_of),
        (bundle.camera_of, bundle.marker_of),
    ):
        trial = poses.copy()
        of_cameras = owners is bundle.camera_of
        trial[np.unique(owners)] = survey_start.best_poses(views, owners, poses[others], of_cameras)
        costs = [
            np.bincount(
                owners,
                views.misses(inverted(item[bundle.camera_of]) @ item[bundle.marker_of]) ** 0.5,
                len(item),
            )
            for item in (trial, poses)
        ]
        better = (costs[0] < costs[1]) & ~bundle.held
        poses[better] = trial[better]
    if np.array_equal(poses, solution.state.poses):
        return solution
    return solve(bundle, solution.state._replace(poses=poses), ITERATIONS, tick)


def _strays(bundle: _Bundle, solution: Solution, frames: list[KeyFrame]) -> dict[int, str]:
    """Return the marker that fits worst, with the reason, if no one pose explains its views."""
    views = bundle.views
    outliers = solution.sizes > max(OUTLIER * np.median(solution.sizes), LEAST_OUTLIER / 3.0**0.5)
    company = np.bincount(views.frames)[views.frames] > 1
    # Where two markers disagree in a picture of their own, either may be the one.
    troubled = (
        outliers
        | ((np.bincount(views.frames, outliers) > 0) & (np.bincount(views.frames) == 2))[
            views.frames
        ]
    )
    parts = [rows[company[rows]] for rows in survey_start.groups(views.ids)]
    rows = max(parts, key=lambda rows: (troubled[rows].sum() - 1.0) / (len(rows) + 1.0))
    if troubled[rows].sum() <= max(MAX_OUTLIERS * len(rows), 2.0):
        return {}
    times = np.array([frames[index].time for index in views.frames[rows]])
    wrong, times = troubled[rows][np.argsort(times)], np.sort(times)
    # A marker that moved is wrong on one side of a moment, among the same neighbours.
    before = np.cumsum(wrong) + np.cumsum(~wrong[::-1])[::-1] - ~wrong
    split = int(np.abs(before - len(wrong) / 2).argmax())
    one_moment = abs(before[split] / len(wrong) - 0.5) > 0.45
    reason = "is there twice, or moved to and fro"
    if one_moment:
        reason = f"moved at about {times[split]:.0f} s, or is there twice"
    return {int(views.ids[rows[0]]): f"{reason}: no one pose fits {wrong.mean():.0%} of its views"}


def _sigmas(bundle: _Bundle, solution: Solution, free: bool) -> list[float]:
    """A `free` map may be moved as a whole, so that part of the uncertainty is taken out."""
    count, markers = len(bundle.frames), len(bundle.ids)
    unknowns = (6 * (count + np.arange(markers))[:, None] + np.arange(3, 6)).ravel()
    covariance = solution.covariance(unknowns, np.repeat(bundle.camera_of, 12))
    if free and markers > 2:
        turns = batch.hat(solution.state.poses[count:, :3, 3]).reshape(-1, 3)
        rigid = np.column_stack([turns, np.tile(np.eye(3), (markers, 1))])
        rest = np.eye(3 * markers) - rigid @ np.linalg.pinv(rigid)
        covariance = rest @ covariance @ rest
    blocks = covariance.reshape(markers, 3, markers, 3)[np.arange(markers), :, np.arange(markers)]
    return (np.abs(np.linalg.eigvalsh(blocks)[:, -1]) ** 0.5).tolist()
