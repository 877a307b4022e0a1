"""Keeps the map in step with the filter: markers enter, follow their corrections, and leave."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import dist, inf

import numpy as np

from ..diagnosis.marker_report import MISLEADING
from ..frames.positions import Positions
from ..fusion.aiding.markers.changes import HARMLESS_SHIFT, HARMLESS_TURN
from ..fusion.aiding.markers.learning import LearningLandmarks
from ..fusion.aiding.markers.views import MarkerFrame, MarkerView, face_normal
from ..fusion.tuning import (
    CONFIRMATIONS,
    EVIDENCE_MEMORY,
    LARGE_ANGLE,
    LONG_MEMORY,
    SMALL_ANGLE,
    TIMEOUT,
)
from ..geometry import so3
from ..geometry.so3 import Floats
from ..sensors.context import Context
from ..storage.marker_map import PRINTED_SIZE, Marker
from .candidates import Candidates, Doubt, Finding
from .map_frame import MapFrame
from .passes import Pass, Passes
from .placement import Placement, aspect_variance
from .standing import Notices, Standing, standings

MAX_KEPT = 200  # markers whose correlations are kept; one that drops out stays as it then is
MAX_VELOCITY_SIGMA = 0.15  # m/s; beyond it, a path by the IMU alone cannot judge a marker


@dataclass
class _Followed:
    """A marker whose pose in the map is the filter's estimate."""

    base: Marker  # to which the filter's correction applies
    time: float  # at which that began
    variance: float  # m^2 on each axis, which the filter does not model
    slant: float = 0.0  # rad; the largest at which it was seen


class MapUpdater:
    def __init__(self, context: Context, positions: Positions) -> None:
        self._context, self._filter = context, context.filter
        self._markers, self._source = positions.markers, context.filter.markers
        self._landmarks = LearningLandmarks(self._filter.state)
        self._source.change_map(self._landmarks)
        sizes = Counter(item.size for item in self._markers.given.values() if item.size)
        size = context.settings.new_marker_size or max(sizes, key=sizes.__getitem__, default=0.0)
        self._size = size or PRINTED_SIZE
        self.candidates = Candidates(self._source, self._size_of)
        self.frame = MapFrame(context, positions, self._landmarks)
        self._notices = Notices(context.health, self._size, is_assumed=not size)
        self._followed: dict[int, _Followed] = {}
        self._passes = Passes(self._markers.map, self._landmarks.tentative)
        self._restarts, self._refresh_time = 0, -inf

    def standings(self) -> dict[int, Standing]:
        return standings(self._markers, self.candidates.findings)

    def prepare(self, ids: Iterable[int]) -> None:
        """Bring the markers of an image up to date in the map, before it is compared with them."""
        self.frame.choose()
        for id_ in ids:
            self._follow(id_)

    def add_image(
        self, frame: MarkerFrame, rays: Mapping[int, Sequence[Floats]], used: list[MarkerView]
    ) -> None:
        """Take an image after the filter has. `rays` lead to the corners of all its markers."""
        if frame.views and self._source.comparison and self._filter.lock.trusted:
            self._passes.add(frame, {view.id for view in used}, self._source.changes)
            self._note_slants(frame, used)
            self._try_added(frame)
        if len(self._passes.disputed) > CONFIRMATIONS and not self.frame.has_mocap:
            self._source.give_up()  # So many have not moved at once: the rig has.
            self._take_back(frame)
        elif self._restarts != self._landmarks.restarts:
            self._take_back(frame)
        # A tentative marker is judged again, since a longer path shows more of its size and motion.
        tentative = self._landmarks.tentative
        unknown = {id_: rays[id_] for id_ in rays if id_ in tentative or self._needs_placing(id_)}
        self.candidates.note_missed(frame.camera, unknown)
        if unknown:
            self._place(frame, unknown)

    def review(self, time: float) -> None:
        if abs(time - self._refresh_time) > LONG_MEMORY:
            self._refresh_time = time
            self.refresh()

    def refresh(self) -> None:
        """Bring the whole map up to date."""
        landmarks = self._landmarks
        landmarks.update_parked()
        for id_ in landmarks.kept.keys() | self._followed.keys():
            self._follow(id_)
        for id_ in list(landmarks.kept)[:-MAX_KEPT]:
            self._release(id_)
        self._notices.review(self.standings(), self.candidates.findings)

    def _place(self, frame: MarkerFrame, unknown: dict[int, Sequence[Floats]]) -> None:
        filter_, tentative = self._filter, self._landmarks.tentative
        self.frame.add_sighting(frame, min(unknown), self._size, unknown[min(unknown)])
        offset = filter_.state.value(self._source.camera(frame).calibration.time_offset)[0]
        time, lock = min(frame.time + offset, filter_.time), filter_.lock
        is_aided = time - max(lock.velocity_time, lock.position_time) < TIMEOUT
        has_scale = is_aided or self.frame.has_mocap or bool(self._markers.known())
        if not has_scale:  # The first marker is all that holds the pose, so it must stay in view.
            axis = so3.rotate(frame.quat_imu_camera, (0.0, 0.0, 1.0))
            unknown = dict([max(unknown.items(), key=lambda item: np.dot(item[1], axis).sum())])
        if not (self._is_sure(is_aided) if has_scale else lock.level):
            self.candidates.forget_tracks()
        elif verdict := self.candidates.add(frame, time, unknown, has_scale):
            id_, found = verdict
            self._notices.note_verdict()
            if not found and id_ in tentative:
                self._remove(id_)
            elif found and self._needs_placing(id_):
                if not has_scale:
                    self.frame.fix_here()
                self._add(id_, found, frame.time)

    def _size_of(self, marker_id: int) -> float:
        given = self._markers.given.get(marker_id)
        return (given and given.size) or self._size

    def _needs_placing(self, marker_id: int) -> bool:
        """The filter follows a marker's shift, but after a turn it may take the mirror pose."""
        if marker_id not in self._markers.map:
            return not self._markers.knows(marker_id)
        has_turned = self._displacement(marker_id)[1] > HARMLESS_TURN
        is_off = self._landmarks.is_strained(marker_id, HARMLESS_SHIFT)
        return has_turned or is_off or self._source.noise.markers.is_suspect(marker_id)

    def _displacement(self, marker_id: int) -> tuple[float, float]:
        """One false id can make the filter accept a jump, so further images must agree with it."""
        landmarks, is_followed = self._landmarks, marker_id in self._followed
        is_shown = marker_id in landmarks.moved and (is_followed or self._passes.is_long(marker_id))
        return landmarks.displacement(marker_id) if is_shown else (0.0, 0.0)

    def _is_sure(self, is_aided: bool) -> bool:
        """Return whether the estimate is good enough to place a marker from."""
        state, source = self._filter.state, self._source
        # A dead-reckoned path turns with the heading's error, and a mocap's does not.
        limit = SMALL_ANGLE if self.frame.has_mocap else LARGE_ANGLE
        defines_the_frame = self._markers.map.keys() <= self._landmarks.added
        return (
            state.placed
            and (self._filter.lock.trusted or defines_the_frame)
            and state.heading_variance + source.lone.variance < limit**2
            and (is_aided or state.marginal(state.velocity).trace() < MAX_VELOCITY_SIGMA**2)
            and not (source.kidnap.standing or self._context.health.problems.keys() & MISLEADING)
        )

    def _add(self, marker_id: int, found: Placement, time: float) -> None:
        source, markers, (centre, quat) = self._source, self._markers, found.pose
        if marker_id in markers.map:
            self._passes.dispute(marker_id)
        self._remove(marker_id)
        if marker_id in markers.given:
            given = markers.posed(marker_id)
            turn = so3.distance(given.quat_xyzw or quat, quat)
            if dist(given.position, centre) < HARMLESS_SHIFT and turn < HARMLESS_TURN:
                self._passes.disputed.pop(marker_id, None)
                return  # It is where it was given after all.
        source.lone.hand_over()
        if source.has_odometry:
            source.changes.begin_first_pass(marker_id, time, self._filter.lock)
        self._landmarks.add(marker_id, centre, found.covariance)
        base = markers.from_up(Marker(centre, quat, self._size_of(marker_id)))
        self._followed[marker_id] = _Followed(base, time, self.frame.variance_at(base.position))
        self._passes.latest[marker_id] = Pass(base, time, agreements=1)
        self._follow(marker_id)

    def _follow(self, marker_id: int) -> None:
        """Put the filter's estimate into the map, for a marker that is new or has moved."""
        landmarks, markers = self._landmarks, self._markers
        shift, turn = self._displacement(marker_id)
        has_moved = (shift > HARMLESS_SHIFT or turn > HARMLESS_TURN) and marker_id in markers.map
        if not (has_moved or marker_id in landmarks.added):
            if taken_back := self._followed.pop(marker_id, None):
                del landmarks.applied[marker_id]
                markers.put(marker_id, taken_back.base)
            return
        if not (item := self._followed.get(marker_id)):
            base = markers.map[marker_id]
            item = _Followed(base, self._filter.time, self.frame.variance_at(base.position))
            self._followed[marker_id] = item
        marker, (correction, variances) = markers.to_up(item.base), landmarks.apply(marker_id)
        variances[:3] += item.variance
        variances[3:] += aspect_variance(item.slant)
        sigmas = np.minimum(np.sqrt(variances.reshape(-1, 3).mean(axis=1)), 1.0).tolist()
        quat = marker.quat_xyzw and so3.multiply(so3.exp(correction[3:].tolist()), marker.quat_xyzw)
        position = so3.add(marker.position, correction[:3].tolist())
        markers.put(marker_id, markers.from_up(Marker(position, quat, marker.size, *sigmas)))

    def _note_slants(self, frame: MarkerFrame, used: list[MarkerView]) -> None:
        for view in used:
            if view.corner_rays and (item := self._followed.get(view.id)):
                sight = so3.rotate(self._filter.quat_at(frame.time), view.ray)
                item.slant = max(item.slant, so3.angle_between(face_normal(view), sight))

    def _try_added(self, frame: MarkerFrame) -> None:
        """End the trial of added markers that stay where they were put, and remove the others."""
        source, passes, tentative = self._source, self._passes, self._landmarks.tentative
        has_witness = passes.witness_time == frame.time
        in_view = self._landmarks.added.intersection(view.id for view in frame.views)
        moved = set(filter(source.noise.markers.is_suspect, in_view | tentative))
        for jump in source.changes.jumps:
            is_far = not jump.is_slip and so3.norm(jump.block.value[:3]) > HARMLESS_SHIFT
            if is_far and jump.decided and jump.marker in tentative:
                moved.add(jump.marker)
        for id_ in (in_view & tentative) - moved:
            item, age = passes.latest[id_], frame.time - self._followed[id_].time
            # One that is missed from the start of a pass may show a kidnap instead.
            if item.misses > CONFIRMATIONS:
                if has_witness or (item.agreements and source.has_odometry):
                    moved.add(id_)
            elif age > EVIDENCE_MEMORY and passes.is_long(id_) and id_ not in passes.disputed:
                tentative.discard(id_)
        for id_ in moved:
            position = self._markers.centre(id_, None)
            self.candidates.findings[id_] = Finding(Doubt.MOVES, position, self._size, frame.time)
            self._remove(id_)

    def _take_back(self, frame: MarkerFrame) -> None:
        """The pose has proved wrong, so undo the changes that were made since it was last right.

        A marker from which it has started again stays, and so do those that were placed before it.
        """
        passes, followed, tentative = self._passes, self._followed, self._landmarks.tentative
        self._restarts = self._landmarks.restarts
        self.candidates.forget_tracks()
        while passes.disputed:
            id_, before = passes.disputed.popitem()
            self._release(id_)
            self._markers.put(id_, before)
            self.candidates.findings.pop(id_, None)
        times = [followed[view.id].time for view in frame.views if view.id in tentative]
        since = max([passes.witness_time, *times])
        for id_ in [id_ for id_ in tentative if followed[id_].time > since]:
            self._remove(id_)

    def _remove(self, marker_id: int) -> None:
        """Take an added marker out of the map; a given one goes back to where it was given."""
        self._release(marker_id)
        self._markers.put(marker_id, self._markers.given.get(marker_id))

    def _release(self, marker_id: int) -> None:
        """Drop all that the filter knows of a marker, and leave the map as it is."""
        self._source.changes.forget_marker(marker_id)
        self._landmarks.remove(marker_id)
        for table in (self._followed, self._source.noise.markers, self._landmarks.applied):
            table.pop(marker_id, None)
