"""The observer stage: stamped messages in, one estimate out for each IMU sample."""

from math import inf
from typing import Any

from ..diagnosis.marker_report import MISLEADING
from ..diagnosis.verdict import BEYOND_CALIBRATION
from ..errors import InputError
from ..frames.positions import Positions
from ..fusion.core import Filter
from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health
from ..messages.poses import PoseGuess, read_guess
from ..messages.records import (
    SECOND,
    Directions,
    Estimate,
    ImuSample,
    StampedVector,
    nanoseconds,
    new_estimate,
)
from ..parameters.stage_settings import ObserverSettings
from ..sensors.catalogue import SENSORS
from ..sensors.context import Context
from ..storage.marker_map import read_marker_map
from .image_path import ImagePath
from .imu_path import HISTORY_NS, GravityOf, ImuPath
from .initial_pose import AT_ORIGIN, take_guess
from .position_path import PositionPath

REVIEW_STEP = 0.25  # s between the checks that need not run at every sample
POLL_STEP = 0.015  # s between looks at the external positions

EVENTS = {
    "position_jump": "the tracked position jumped, by far more than the accelerometer allows",
    "gravity_outlier": "left gravity out while it disagrees with the estimate",
    "acceleration": "left gravity out during a steady sideways acceleration that no positions show",
    "restart": "started again from the directions, which contradicted the estimate",
    "gate_opened": "no marker has agreed with the estimate for a while, so all are admitted again",
    "odometry_slip": "left the odometry out while the IMU or the camera contradicts it: the "
    "wheels spin, the robot creeps or is carried, or the odometry is frozen",
}


class ObserverStage:
    """Leads each input along its path to the filter, and makes the estimate.

    `positions` gives the markers, the cameras' mountings, the external positions and the mocap's
    attitude for scoring. Whoever owns it feeds it. With `may_seek`, stamps that go back are a seek
    in a bag, and the pose starts afresh.
    """

    def __init__(
        self, settings: ObserverSettings, positions: Positions, may_seek: bool = False
    ) -> None:
        self.settings = settings
        self.health = Health()
        self.positions = positions
        self._context = Context(settings, self.health, positions.history, Filter(settings))
        self._context.may_seek = may_seek
        self._imu_path = ImuPath(self._context)
        self.imu = self._imu_path.cleaner
        self.add_gravity = self._imu_path.add_gravity
        self._imu_offset_ns = nanoseconds(settings.imu_time_offset)
        self.reset()

    def reset(self) -> None:
        """Start again from the initial attitude and bias."""
        settings, context = self.settings, self._context
        self.filter = context.filter = Filter(
            settings, settings.initial_attitude_xyzw or None, settings.initial_bias
        )
        self._drop_findings()
        if context.stamp_ns is not None:  # Other inputs may come before the IMU's next sample.
            self.filter.begin(context.time(context.stamp_ns), settings.initial_bias)
        self.external = PositionPath(context, self.positions)
        self.images = ImagePath(context, self.positions, self.external)
        self.sensors = {item.name: item.input(context) for item in SENSORS if item.is_on(settings)}
        self.mocap_error: float | None = None  # rad
        self._review_time = self._poll_time = -inf
        self._jumps = self._imu_path.jumps
        self._to_score: Estimate | None = None
        self._guess: PoseGuess | None = None  # one that waits for the first attitude

    @property
    def stamp_ns(self) -> int | None:
        """The stamp of the newest IMU sample."""
        return self._context.stamp_ns

    def reload_map(self) -> None:
        """Read `marker_map` again, and keep the pose. After an InputError the old map stays."""
        if not self.settings.marker_map:
            raise InputError("marker_map is not set, so there is no file to read")
        self.positions.markers.load(read_marker_map(self.settings.marker_map))
        self.images.change_map()
        self._drop_findings("marker_axes", "map_updated", "size_assumed")

    def retune(self, settings: ObserverSettings) -> None:
        """Take new values of the parameters that may change while running."""
        self.settings = self.filter.settings = self._context.settings = settings

    def add_imu(self, sample: ImuSample, down: GravityOf | None = None) -> Estimate | None:
        """`down` is a gravity stage in this process, to make the sample's gravity direction."""
        given = self._imu_path.add(sample, down)
        if given is None or (stamp_ns := self._context.stamp_ns) is None:
            return None
        filter_, pairing = self.filter, self.images.pairing
        self.positions.world.imu_frame, time = self.imu.frame, filter_.time
        if self._jumps != self._imu_path.jumps:
            self._jumps = self._imu_path.jumps
            pairing.clear()
        if pairing.ready:
            self.images.apply_due()
        if time - self._poll_time >= POLL_STEP:
            self._poll(time, stamp_ns)
        if not filter_.lock.has_attitude:
            return None
        quat, motion = filter_.quat_xyzw, self.external.motion(stamp_ns)
        estimate = new_estimate(
            (stamp_ns, quat, filter_.bias, *given, filter_.attitude_covariance, *motion)
        )
        if self.positions.needs_attitude:
            self.positions.add_attitude(stamp_ns, quat)
        if time - self._review_time >= REVIEW_STEP:
            self._review(time, estimate)
        return estimate

    def add_gravity_reference(self, reference: StampedVector) -> None:
        self.health.counts["gravity references"] += 1
        self.external.add_gravity_reference(reference)

    def add_sample(self, sensor: str, message: Any) -> None:
        """Take a message of one of SENSORS. One that is off is passed over."""
        if sensor in self.sensors:
            self.sensors[sensor].add(message)

    def add_sightings(self, sightings: Directions) -> None:
        self.health.counts["sightings"] += 1
        if sightings.faults:
            self.health.warn("line_of_sight_invalid", f"in line_of_sight, {sightings.faults}")
        if self.stamp_ns is None:
            return
        self.images.add(sightings, self.stamp_ns)
        if self.filter.estimates_position:
            self.images.pairing.release(self.stamp_ns - HISTORY_NS)
        self.images.apply_due()

    def add_references(self, references: Directions) -> None:
        self.health.counts["references"] += 1
        if not (self.filter.estimates_position or self.external.track.stuck):
            self.images.pairing.add_references(references)
            self.images.apply_due()

    def add_initial_pose(self, message: Any) -> None:
        """Take a PoseWithCovarianceStamped, whatever its stamp."""
        self._guess = message if isinstance(message, PoseGuess) else read_guess(message)

    @property
    def truth_frame(self) -> str:
        return self.settings.truth_frame.lstrip("/") or self.imu.frame

    def mocap_attitude(self, stamp_ns: int) -> Floats | None:
        """Return the IMU's attitude by the mocap at an IMU stamp, where it has one."""
        return self.positions.attitude(self.truth_frame, stamp_ns + self._imu_offset_ns)

    def _drop_findings(self, *others: str) -> None:
        for cause in (*BEYOND_CALIBRATION, *MISLEADING, *others):  # They would hold back new ones.
            self.health.problems.pop(cause, None)

    def _poll(self, time: float, stamp_ns: int) -> None:
        self._poll_time = time
        if self.external.follow(stamp_ns):
            inertial = self.filter.estimates_position
            self.images.pairing.release(stamp_ns - SECOND // 2 if inertial else 2**63)
        for sensor in self.sensors.values():
            sensor.poll()
        updater = self.images.updater
        if updater and not self._guess and updater.frame.claims_origin("odometry" in self.sensors):
            self._guess = AT_ORIGIN
        if self._guess and self.filter.lock.level:
            wheels = getattr(self.sensors.get("odometry"), "frame", "")
            body = self.settings.base_frame.lstrip("/") or wheels
            take_guess(self._context, self.positions, self._guess, body)
            self._guess = None

    def _review(self, time: float, estimate: Estimate) -> None:
        self._review_time, filter_ = time, self.filter
        for event, count in filter_.events.items():
            if count:
                self.health.warn(event, EVENTS[event], count)
        if filter_.events["restart"] or filter_.events["gate_opened"]:
            self.images.report.explain_restart(time)
        filter_.events.clear()
        self.images.review(time)
        self.external.review()
        self._imu_path.force_monitor.watch_scale(filter_.gravity_size, estimate.acceleration)
        if int(time / REVIEW_STEP) % 8 == 0:
            self.images.review_calibration()
        geometry = self.images.geometry
        rate = so3.norm(so3.subtract(estimate.gyro, estimate.bias))
        geometry.rate_bound = max(geometry.rate_bound, rate)
        earlier, self._to_score = self._to_score, estimate  # The mocap has caught up with that one.
        truth = self.mocap_attitude(earlier.stamp_ns) if earlier else None
        self.mocap_error = so3.distance(truth, earlier.quat_xyzw) if earlier and truth else None
