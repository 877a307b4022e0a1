"""The reference stage: what each line of sight, and gravity, should be in the world frame."""

from collections import deque

from ..geometry import so3
from ..geometry.so3 import Floats, Vector
from ..parameters.stage_settings import ReferenceSettings
from ..sensors.health import Health, listed
from ..sensors.messages import (
    MAX_MARKERS,
    SECOND,
    Directions,
    StampedVector,
    Transform,
    nanoseconds,
)
from ..sensors.positions import Positions
from ..sensors.transforms import Link, TransformError

MAX_WAITING = 256  # images
MIN_DISTANCE = 0.02  # m from the camera to a marker
MAX_DISTANCE = 300.0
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
        self._camera_offset_ns = nanoseconds(settings.camera_time_offset)
        self._max_wait_ns = nanoseconds(settings.max_wait)
        self._waiting: deque[Directions] = deque()
        self._first_ns: int | None = None
        self._newest_ns = 0
        self._knots: list[tuple[int, Floats]] = []
        self._missing = ""

    def set_imu_frame(self, frame: str) -> None:
        self.positions.imu_frame = self.settings.imu_frame.lstrip("/") or frame

    def add_sightings(self, sightings: Directions) -> list[Output]:
        self.health.counts["sightings"] += 1
        if not self.settings.camera_frame:
            self.positions.camera_frame = sightings.frame.lstrip("/")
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
        return self._after([self.positions.add_transform(item, static) for item in transforms])

    def add_pose(self, pose: Transform, marker_id: int | None = None) -> list[Output]:
        return self._after([self.positions.add_pose(pose, marker_id)])

    def waiting_for(self) -> str:
        if not self.health.counts["transforms"]:
            return f"positions on {self.settings.pose_topic or '/tf'}"
        if not self.health.counts["sightings"]:
            return f"lines of sight on {self.settings.line_of_sight_topic}"
        return self._missing

    def status(self) -> dict[str, str]:
        known = self.positions.known_markers()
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
            stamp_ns = link.stamps[-1] + self.positions.offset_ns
            if knots and 0 <= stamp_ns - knots[-1][0] < KNOT_STEP:
                continue
            if link is self.positions.imu_link():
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
        return [StampedVector(middle_ns, self.positions.world, so3.subtract(so3.DOWN, in_g))]

    def _release(self) -> list[Output]:
        outputs: list[Output] = []
        while self._waiting:
            sightings = self._waiting[0]
            vectors, errors = self._directions(sightings)
            if errors and any(self._may_come(error, sightings.stamp_ns) for error in errors):
                break
            for error in errors:
                self.health.warn(error.cause, str(error))
            self._waiting.popleft()
            outputs.append(Directions(sightings.stamp_ns, self.positions.world, vectors))
        return outputs

    def _may_come(self, error: TransformError, stamp_ns: int) -> bool:
        waited = abs(self._newest_ns - stamp_ns)
        if error.patience:
            return max(waited, error.lead) < max(self._max_wait_ns, min(error.patience, 3 * SECOND))
        # At the start, a frame that is missing may just not have been heard yet.
        starting = abs(self._newest_ns - (self._first_ns or 0)) < self._max_wait_ns
        return starting and error.cause in ("frame_missing", "unknown_marker")

    def _directions(self, sightings: Directions) -> tuple[dict[int, Vector], list[TransformError]]:
        vectors: dict[int, Vector] = {}
        errors = []
        stamp_ns = sightings.stamp_ns + self._camera_offset_ns
        if not sightings.vectors:
            return vectors, []
        try:
            camera = self.positions.camera(stamp_ns)
            self._missing = ""
        except TransformError as error:
            if error.cause == "frame_missing":
                self._missing = f"the camera's position: {error}"
                cure = "Set world_frame, camera_frame, body_frame or pose_topic"
                error = TransformError(error.cause, f"{error}. {cure}")
            return vectors, [error]
        for id_ in sightings.vectors:
            try:
                vectors[id_] = self._direction(id_, camera, stamp_ns)
            except TransformError as error:
                errors.append(error)
        return vectors, errors

    def _direction(self, id_: int, camera: Floats, stamp_ns: int) -> Vector:
        positions = self.positions
        if not positions.knows(id_):
            raise TransformError(
                "unknown_marker",
                f"marker {id_} is unknown: it is not in marker_map, and TF has no frame "
                f"{positions.marker_frame(id_)!r} (see marker_frame_prefix)",
            )
        offset = so3.subtract(positions.marker(id_, stamp_ns), camera)
        distance = so3.norm(offset)
        if distance < MIN_DISTANCE:
            raise TransformError(
                "marker_at_camera",
                f"marker {id_} is at the camera's position, so it has no direction; do both "
                "frames follow one body?",
            )
        if distance > MAX_DISTANCE:
            raise TransformError(
                "position_unit",
                f"marker {id_} is {distance:.0f} m away, beyond the limit of {MAX_DISTANCE:.0f}: "
                "the unit looks like millimetres (set position_unit:=mm)",
            )
        return so3.scaled(offset, 1.0 / distance)
