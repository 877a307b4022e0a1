"""Markers that are not in the map yet: their views are gathered until they can be judged."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from math import dist, exp, inf
from typing import NamedTuple

import numpy as np

from ..fusion.aiding.markers.changes import HARMLESS_SHIFT
from ..fusion.aiding.markers.source import MarkerSource
from ..fusion.aiding.markers.views import MAX_VIEWS, MarkerFrame
from ..fusion.motion.state import State
from ..fusion.tuning import EVIDENCE_MEMORY, STEP, TIMEOUT
from ..geometry import batch, so3
from ..geometry.so3 import Floats
from .placement import Placement, Views, is_pinned, place, with_own_path

MIN_TRACK, MAX_TRACK = 6, 24  # views; a longer track is thinned
TRACK_TIME = 10.0  # s for which dead reckoning is good enough
MISS_COST = 3  # in sightings: a real marker is in most pictures, and a misread id in few
SIZE_TOLERANCE = 0.15  # share, within which a marker's size should be shown to lie
MOVING_MISFIT = 4.0  # residuals of twice their noise; between 1 and this, more views must tell
FAIR_PARALLAX = 0.25  # the path's extent over the marker's range


class Doubt(Enum):
    """Why a marker is not in the map. Each value is what users are told."""

    UNSURE = "needs more views; so far it measures {size:.3f} m"
    MOVES = "moves"
    WRONG_SIZE = "measures {size:.3f} m"
    HAS_MOVED = "was refused before, so it must be seen there again"


class Finding(NamedTuple):
    doubt: Doubt
    position: Floats
    size: float  # m, as measured
    time: float  # since when it has been there


@dataclass
class _Track:
    views: Views | None = None
    score: int = 0
    fit_time: float = -inf
    is_pinned: bool = False  # at the newest view

    def add(self, time: float, rays: Sequence[Floats], state: State) -> None:
        """Add a view. On a dead-reckoned path the earlier ones follow the filter's corrections."""
        moment = state.at(time)
        views = Views(*(np.array([x]) for x in (time, moment.position, moment.quat_xyzw, rays)))
        was_pinned, self.is_pinned = self.is_pinned, is_pinned(state)
        if old := self.views:
            if not (was_pinned and self.is_pinned):
                then = state.at(old.times[-1])
                turn = batch.multiply(np.array(then.quat_xyzw), batch.inverse(old.quats[-1]))
                positions = then.position + batch.rotate(turn, old.positions - old.positions[-1])
                old = old._replace(positions=positions, quats=batch.multiply(turn, old.quats))
            kept = np.flatnonzero(old.times > time - TRACK_TIME)[:: 1 + len(old.times) // MAX_TRACK]
            views = Views(*(np.concatenate((a[kept], b)) for a, b in zip(old, views)))
        self.views = views


class Candidates:
    """`findings` has the markers that were judged and may not enter, or not yet."""

    def __init__(self, source: MarkerSource, size_of: Callable[[int], float]) -> None:
        self._source, self._size_of = source, size_of
        self._tracks: dict[tuple[str, int], _Track] = {}
        self._last_fits: dict[int, tuple[Doubt | None, Floats]] = {}
        self.findings: dict[int, Finding] = {}

    def forget_tracks(self) -> None:
        self._tracks.clear()

    def note_missed(self, camera: str, seen: Collection[int]) -> None:
        """Count an image against the markers that it does not show."""
        for key, track in list(self._tracks.items()):
            if key[0] == camera and key[1] not in seen:
                track.score -= MISS_COST
                if track.score < 0:
                    del self._tracks[key]

    def add(
        self, frame: MarkerFrame, time: float, rays: Mapping[int, Sequence[Floats]], has_scale: bool
    ) -> tuple[int, Placement | None] | None:
        """Take the corners of an image's unknown markers, and return a verdict on one, if any.

        That is its id, and its placement if it may enter the map.
        Without `has_scale` nothing measures the path's length, so the size is taken on trust.
        """
        state, due = self._source.state, []
        self._tracks = tracks = {
            key: track
            for key, track in self._tracks.items()
            if track.views and abs(time - track.views.times[-1]) < TIMEOUT
        }
        for id_, corners in rays.items():
            if (frame.camera, id_) in tracks or len(tracks) < MAX_VIEWS:
                track = tracks.setdefault((frame.camera, id_), _Track())
                track.score = min(track.score + 1, 2 * MIN_TRACK)
                if not track.views or time - track.views.times[-1] > 1.5 * STEP:
                    track.add(time, corners, state)
                    assert track.views
                    if min(track.score, len(track.views.times)) >= MIN_TRACK:
                        due.append((track.fit_time, id_, track, track.views))
        if not due or time - min(due)[0] < 0.5 * TIMEOUT:
            return None
        _, id_, track, views = min(due)  # One fit an image bounds the work.
        track.fit_time, size = time, self._size_of(id_)
        views = views if has_scale else with_own_path(views, size, frame.lever_arm)
        found = place(views, size, state, self._source.camera(frame), frame)
        finding = Finding(Doubt.UNSURE, found.pose[0], size * exp(found.size_error), time)
        variance = found.covariance[:3, :3].trace() + state.marginal(state.position).trace()
        reach, doubt = HARMLESS_SHIFT + 2.0 * variance**0.5, _doubt(found, has_scale)
        if not self._is_repeated(id_, doubt, finding, reach):
            return None
        del self._tracks[frame.camera, id_]
        if doubt:
            self.findings[id_] = finding._replace(doubt=doubt)
            return id_, None
        return (id_, found) if self._has_stayed(id_, finding, reach) else None

    def _is_repeated(self, id_: int, doubt: Doubt | None, finding: Finding, reach: float) -> bool:
        """A verdict takes two fits in a row, which may be from two passes."""
        last, position = self._last_fits.pop(id_, (Doubt.UNSURE, so3.ZERO))
        is_alike = last is doubt and (doubt or dist(position, finding.position) < reach)
        if is_alike and doubt is not Doubt.UNSURE:
            return True
        self._last_fits[id_] = (doubt, finding.position)
        if self.findings.get(id_, finding).doubt is Doubt.UNSURE:
            self.findings[id_] = finding
        return False

    def _has_stayed(self, id_: int, finding: Finding, reach: float) -> bool:
        """A marker that was refused before must be found in one place twice, a while apart."""
        earlier = self.findings.pop(id_, finding)
        if earlier.doubt is Doubt.UNSURE:
            return True
        if earlier.doubt is not Doubt.HAS_MOVED or dist(earlier.position, finding.position) > reach:
            earlier = finding._replace(doubt=Doubt.HAS_MOVED)
        if finding.time - earlier.time > EVIDENCE_MEMORY:
            return True
        self.findings[id_] = earlier
        return False


def _doubt(found: Placement, has_scale: bool) -> Doubt | None:
    error, sigma = abs(found.size_error), found.size_sigma
    if found.misfit > MOVING_MISFIT:
        return Doubt.MOVES
    if has_scale and error > 3.0 * sigma:
        return Doubt.WRONG_SIZE
    # Noisy wheels may never show the size that well, and then a fair look must do.
    is_seen_well = error + sigma < SIZE_TOLERANCE or found.parallax > FAIR_PARALLAX
    is_sized = not has_scale or (error < 2.0 * sigma and is_seen_well)
    return None if is_sized and found.is_unique and found.misfit < 1.0 else Doubt.UNSURE
