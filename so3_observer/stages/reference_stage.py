"""The reference stage: what each line of sight, and gravity, should be in the world frame."""

from collections import deque
from collections.abc import Iterable
from itertools import filterfalse
from math import hypot
from typing import Any

from ..errors import TransformError
from ..frames.positions import Positions
from ..frames.transforms import Link
from ..geometry import so3
from ..geometry.poses import compose
from ..geometry.so3 import Floats, Vector
from ..health import LONG_LIST, Health, listed
from ..messages.records import (
    MAX_MARKERS,
    SECOND,
    Directions,
    StampedVector,
    Transform,
    nanoseconds,
    new_vector,
)
from ..parameters.stage_settings import ReferenceSettings

MAX_WAITING = 256  # images
MIN_DISTANCE = 0.02  # m from the camera to a marker
MAX_DISTANCE = 300.0
MAX_ESTIMATE_GAP = SECOND // 2
MAX_ESTIMATES = 4000
KNOT_STEP = SECOND * 48 // 1000  # the least time between the positions that are differenced

Output = Directions | StampedVector
"""Reference directions, or a gravity reference."""


class ReferenceStage:
    """Each `add_` method returns the outputs that its input made possible. Nothing blocks."""

    def __init__(self, settings: ReferenceSettings) -> None:
        self.settings = settings
        self.health = Health()
        self.positions = Positions(settings, self.health)
        self.seen: set[int] = set()
        self._camera_offset_ns = nanoseconds(settings.camera_offset(""))
        self._max_wait_ns = nanoseconds(settings.max_wait)
        self._waiting: deque[Directions] = deque()
        self._first_ns: int | None = None
        self._newest_ns = 0
        self._knots: list[tuple[int, Floats]] = []
        self._missing = ""
        self._imu_offset_ns = nanoseconds(settings.imu_time_offset)
        self._estimates = Link(self.positions.world.frame, "", static=False)

    def set_imu_frame(self, frame: str) -> None:
        self.positions.world.imu_frame = self.settings.imu_frame.lstrip("/") or frame

    def add_estimate(self, pose: Transform) -> list[Output]:
        """Take the observer's own pose of a frame on the rig.

        It stands in where there is no other.
        """
        self._estimates.child = pose.child
        self._estimates.insert(pose.stamp_ns + self._imu_offset_ns, pose[3:], MAX_ESTIMATES)
        return self._release() if self._waiting else []

    def needs_estimate(self) -> bool:
        """Return whether the newest image has no external position to go by."""
        return bool(self.health.counts["sightings"]) and self._on_its_own(self._newest_ns)

    def add_sightings(self, sightings: Directions) -> list[Output]:
        self.health.counts["sightings"] += 1
        self.positions.cameras.name(sightings)
        if len(self.seen) < MAX_MARKERS:
            self.seen.update(sightings.vectors)
        self._newest_ns = sightings.stamp_ns
        if self._first_ns is None:
            self._first_ns = sightings.stamp_ns
        if len(self._waiting) >= MAX_WAITING:
            self._waiting.popleft()
            self.health.warn("queue_full", f"more than {MAX_WAITING} images wait for positions")
        self._waiting.append(sightings)
        return self._release()

    def add_transforms(self, transforms: list[Transform], static: bool = False) -> list[Output]:
        return self._after(self.positions.intake.add_transforms(transforms, static))

    def add_pose(self, pose: Transform, marker_id: int | None = None) -> list[Output]:
        return self._after([self.positions.intake.add_pose(pose, marker_id)])

    def add_pose_message(self, message: Any, marker_id: int | None = None) -> list[Output]:
        return self._after(self.positions.intake.add_message(message, marker_id))

    def waiting_for(self) -> str:
        if self.settings.position_source == "external" and not self.health.counts["transforms"]:
            return f"positions on {self.settings.pose_topic or self.settings.tf_topic}"
        if not self.health.counts["sightings"]:
            return f"lines of sight on {self.settings.line_of_sight_topic}"
        return self._missing

    def status(self) -> dict[str, str]:
        known = self.positions.markers.known()
        return {
            "markers known": listed(known),
            "markers seen": listed(sorted(self.seen)),
            "markers unknown": listed(sorted(self.seen.difference(known))),
        }

    def _after(self, links: list[Link | None]) -> list[Output]:
        outputs = self._release() if self._waiting else []
        knots = self._knots
        for link in links:
            if link is None or link.static:
                continue
            stamp_ns = link.stamps[-1] + self.positions.world.offset_ns
            if knots and 0 <= stamp_ns - knots[-1][0] < KNOT_STEP:
                continue
            if self.settings.position_source != "markers" and link is self.positions.imu_link():
                outputs += self._gravity_reference(stamp_ns)
        return outputs

    def _gravity_reference(self, stamp_ns: int) -> list[Output]:
        """Difference the last three positions twice, and stamp the result with the middle one."""
        knots = self._knots
        if knots and stamp_ns < knots[-1][0]:
            knots.clear()
        try:
            knots.append((stamp_ns, self.positions.imu(stamp_ns)))
        except TransformError:
            try:  # Another link of the chain lags behind, as map to odom does.
                knots.append((stamp_ns, self.positions.imu(None)))
            except TransformError:
                return []
        del knots[:-3]
        if len(knots) < 3:
            return []
        (start_ns, start), (middle_ns, middle), (end_ns, end) = knots
        before = so3.scaled(so3.subtract(middle, start), SECOND / (middle_ns - start_ns))
        after = so3.scaled(so3.subtract(end, middle), SECOND / (end_ns - middle_ns))
        in_g = so3.scaled(
            so3.subtract(after, before), 2 * SECOND / (end_ns - start_ns) / so3.GRAVITY
        )
        return [new_vector((middle_ns, self.positions.world.frame, so3.subtract(so3.DOWN, in_g)))]

    def _release(self) -> list[Output]:
        outputs: list[Output] = []
        while self._waiting:
            sightings = self._waiting[0]
            references, errors = self._references(sightings)
            if errors and any(self._may_come(error, sightings.stamp_ns) for error in errors):
                break
            for error in errors:
                if error.cause:
                    self.health.warn(error.cause, str(error))
            self._waiting.popleft()
            outputs.append(references)
        return outputs

    def _may_come(self, error: TransformError, stamp_ns: int) -> bool:
        waited = abs(self._newest_ns - stamp_ns)
        if error.patience:
            return max(waited, error.lead) < max(self._max_wait_ns, min(error.patience, 3 * SECOND))
        # At the start, a frame that is missing may just not have been heard yet.
        starting = abs(self._newest_ns - (self._first_ns or 0)) < self._max_wait_ns
        return starting and error.cause in ("frame_missing", "unknown_marker", "")

    def _on_its_own(self, stamp_ns: int) -> bool:
        """Return whether the observer estimates its own position by then."""
        positions, source = self.positions, self.settings.position_source
        if source != "auto":
            return source == "markers"
        if link := positions.imu_link():
            silence = (
                stamp_ns + self._camera_offset_ns - link.stamps[-1] - positions.world.offset_ns
            )
            return silence > max(self._max_wait_ns, SECOND // 2) and silence > 3 * link.period
        return not positions.stands_still()

    def _camera(self, stamp_ns: int, on_its_own: bool) -> Floats:
        """Raise TransformError if there is no position; one with no cause deserves no warning."""
        if self.settings.position_source == "markers":
            return self._estimated_camera(stamp_ns)
        try:
            camera, self._missing = self.positions.camera(stamp_ns), ""
            return camera
        except TransformError as error:
            failure = error
        if failure.cause == "frame_missing":
            if (
                on_its_own
                and self.positions.markers.any_placed()
                and not self.positions.has_mocap()
            ):
                self._missing = ""
                return self._estimated_camera(stamp_ns)
            self._missing = f"the camera's position: {failure}"
            cure = "Set marker_map, or world_frame, camera_frame, body_frame or pose_topic"
            failure = TransformError(failure.cause, f"{failure}. {cure}")
        if not on_its_own or failure.cause == "frame_missing":
            raise failure
        self.health.warn(failure.cause, str(failure))
        return self._estimated_camera(stamp_ns)

    def _estimated_camera(self, stamp_ns: int) -> Floats:
        if not self._estimates.stamps:
            raise TransformError("", "")
        try:
            imu = self._estimates.at(stamp_ns, MAX_ESTIMATE_GAP)
        except TransformError as error:
            raise TransformError("", "", error.patience, error.lead) from None
        history, positions = self.positions.history, self.positions
        if history.chain(self._estimates.child, positions.cameras.frame) is None:
            return imu[0]
        return compose(imu, history.lookup(self._estimates.child, positions.cameras.frame, None))[0]

    def _references(self, sightings: Directions) -> tuple[Directions, list[TransformError]]:
        positions, errors = self.positions, []
        vectors: dict[int, Vector] = {}
        corners: dict[int, list[Vector]] = {}
        ranges: dict[int, float] = {}
        references = Directions(
            sightings.stamp_ns,
            positions.world.frame,
            vectors,
            "",
            corners,
            0.0,
            ranges,
            sightings.camera_key,
        )
        if not sightings.vectors:
            return references, []
        positions.cameras.name(sightings)
        stamp_ns = sightings.stamp_ns + nanoseconds(self.settings.camera_offset(sightings.frame))
        known = list(filter(positions.markers.knows, sightings.vectors))
        if len(known) < len(sightings.vectors) and not self.settings.update_map:
            errors.append(self._unknown(sightings.vectors))
        try:
            camera = self._camera(stamp_ns, self._on_its_own(sightings.stamp_ns))
        except TransformError as error:
            return references, [error, *errors]
        for id_ in known:
            try:
                x, y, z = so3.subtract(positions.markers.centre(id_, stamp_ns), camera)
            except TransformError as error:
                errors.append(error)
                continue
            if not MIN_DISTANCE <= (distance := hypot(x, y, z)) <= MAX_DISTANCE:
                errors.append(_unusable_distance(id_, distance))
                continue
            vectors[id_], ranges[id_] = (x / distance, y / distance, z / distance), distance
            if id_ in sightings.corners and (points := positions.markers.corners(id_)):
                corners[id_] = [so3.unit(so3.subtract(point, camera)) for point in points]
        return references, errors

    def _unknown(self, in_view: Iterable[int]) -> TransformError:
        ids = sorted(filterfalse(self.positions.markers.knows, self.seen.union(in_view)))
        subject = f"markers {listed(ids, LONG_LIST)} are" if ids[1:] else f"marker {ids[0]} is"
        return TransformError(
            "unknown_marker",
            f"{subject} unknown: not in marker_map, and TF has no frame such as "
            f"{self.positions.world.marker_frame(ids[0])!r} (see marker_frame_prefix). With "
            "update_map:=true, new markers are added as the rig goes",
        )


def _unusable_distance(id_: int, distance: float) -> TransformError:
    if distance < MIN_DISTANCE:
        return TransformError(
            "marker_at_camera",
            f"marker {id_} is at the camera's position, so it has no direction; do both "
            "frames follow one body?",
        )
    return TransformError(
        "position_unit",
        f"marker {id_} is {distance:.0f} m away, beyond the limit of {MAX_DISTANCE:.0f}: "
        "the unit looks like millimetres (set position_unit:=mm)",
    )
