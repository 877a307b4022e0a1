"""The observer stage: stamped messages in, one estimate out for each IMU sample."""

from math import degrees, inf

from ..fusion.attitude_filter import MAX_GYRO_GAP, AttitudeFilter
from ..fusion.sightings import Sighting
from ..geometry import so3
from ..geometry.so3 import Floats
from ..paper.certificate import GeometryLog, Verdict, judge
from ..parameters.stage_settings import ObserverSettings
from ..sensors.consistency import ConsistencyCheck
from ..sensors.gyro_monitor import GyroMonitor
from ..sensors.health import Health, listed
from ..sensors.imu import MAX_GAP, ImuCleaner
from ..sensors.messages import SECOND, Directions, Estimate, ImuSample, StampedVector, nanoseconds
from ..sensors.mounting import Mounting
from ..sensors.positions import Positions
from .pairing import Pairing

REVIEW_STEP = 0.25  # s between the checks that need not run at every sample
CAMERA_TIMEOUT = 4.0  # s
MAX_REFERENCE = 1e6  # g

EVENTS = {
    "position_jump": "the tracked position jumped, by far more than the accelerometer allows",
    "gravity_outlier": "left gravity out while it disagrees with the estimate",
    "acceleration": "left gravity out during a steady sideways acceleration that no positions show",
    "restart": "started again from the directions, which contradicted the estimate",
    "gate_opened": "no marker has agreed with the estimate for 2 s, so all are admitted again",
}


class ObserverStage:
    """Checks and pairs the inputs, and drives an `AttitudeFilter` with them.

    `positions` gives the camera's mounting and the mocap's attitude for scoring. Whoever owns it
    feeds it; the estimate takes no position from it.
    """

    def __init__(self, settings: ObserverSettings, positions: Positions) -> None:
        self.settings = settings
        self.health = Health()
        self.positions = positions
        self.imu = ImuCleaner(settings, settings.imu_frame, self.health)
        self.stamp_ns: int | None = None  # of the newest IMU sample
        self.sightings: list[Sighting] = []  # of the newest image
        self._sighting_time = -inf
        self.sighting_age: float | None = None  # s, when it arrived
        self._imu_offset_ns = nanoseconds(settings.imu_time_offset)
        self._camera_offset_ns = nanoseconds(settings.camera_time_offset) - self._imu_offset_ns
        self._gyro = GyroMonitor(settings.gyro_range, self.health)
        self._consistency = ConsistencyCheck(self.health)
        self._pairing = Pairing(self.health)
        self._artificial = settings.artificial_bias if any(settings.artificial_bias) else None
        self._origin_ns = 0  # the stamp at the filter's time zero
        self.mounting = Mounting(settings, self.positions, self.health)
        self.reset()

    def reset(self) -> None:
        """Start again from the initial attitude and bias."""
        settings = self.settings
        self.filter = AttitudeFilter(
            settings, settings.initial_attitude_xyzw or None, settings.initial_bias
        )
        self.geometry = GeometryLog()
        self._pairing.clear()
        self._review_time = self._consistency_time = -inf
        self._image_time = inf
        self._mocap_error: float | None = None
        self._to_score: Estimate | None = None

    def retune(self, settings: ObserverSettings) -> None:
        """Take new values of the parameters that may change while running."""
        self.settings = self.filter.settings = settings

    def add_imu(self, sample: ImuSample) -> Estimate | None:
        stamp_ns = self.imu.stamp(sample)
        gyro = self.imu.gyro(sample)
        if stamp_ns is None or gyro is None:
            return None
        filter_, previous = self.filter, self.stamp_ns
        if previous is None or not 0 <= stamp_ns - previous <= MAX_GYRO_GAP * SECOND:
            self._resume(stamp_ns)
        self.stamp_ns = stamp_ns
        time = (stamp_ns - self._origin_ns) / SECOND
        force = self.imu.acceleration(sample) if self.settings.use_gravity else None
        if force:
            self._gyro.watch_unit(time, gyro, force)
        if self._gyro.saturated(gyro):
            filter_.doubt()
        if self._artificial:
            gyro = so3.add(gyro, self._artificial)
        filter_.update_gyro(time, gyro)
        if self._pairing.ready:
            self._apply_pairs()
        if not filter_.initialized:
            return None
        estimate = Estimate(
            stamp_ns, filter_.quat_xyzw, filter_.bias, gyro, force, filter_.attitude_covariance
        )
        if time - self._review_time >= REVIEW_STEP:
            self._review(time, estimate)
        return estimate

    def add_gravity(self, gravity: StampedVector) -> None:
        self.health.counts["gravity"] += 1
        x, y, z = gravity.vector
        if not abs(x) + abs(y) + abs(z) < 50.0:
            self.health.warn("gravity_invalid", "dropped a gravity direction that is not finite")
            return
        if self.stamp_ns is None:
            self._origin_ns = gravity.stamp_ns
        elif abs(gravity.stamp_ns - self.stamp_ns) > SECOND:
            return  # The IMU's own sample reports the gap or the jump.
        self.filter.update_gravity((gravity.stamp_ns - self._origin_ns) / SECOND, gravity.vector)

    def add_gravity_reference(self, reference: StampedVector) -> None:
        self.health.counts["gravity references"] += 1
        stamp_ns = reference.stamp_ns - self._imu_offset_ns
        if self.stamp_ns is None or not so3.norm(reference.vector) < MAX_REFERENCE:
            return
        lead = (stamp_ns - self.stamp_ns) / SECOND
        if not -3.5 < lead < 1.0:
            self.health.warn(
                "mocap_clock",
                f"position stamps are {_against_imu(lead)}; if that lasts, set mocap_time_offset",
            )
            return
        time = (stamp_ns - self._origin_ns) / SECOND
        self.filter.update_gravity_reference(time, reference.vector)

    def add_sightings(self, sightings: Directions) -> None:
        self.health.counts["sightings"] += 1
        if sightings.faults:
            self.health.warn("line_of_sight_invalid", f"in line_of_sight, {sightings.faults}")
        if self.stamp_ns is None:
            return
        self._image_time = self.filter.time
        self.sighting_age = (self.stamp_ns - sightings.stamp_ns - self._camera_offset_ns) / SECOND
        if abs(self.sighting_age) > self.settings.max_camera_delay:
            self.health.warn(
                "camera_clock",
                f"camera stamps are {_against_imu(-self.sighting_age)}; the limit is "
                f"{self.settings.max_camera_delay:g} s. Set camera_time_offset if the clocks "
                "differ, or max_camera_delay if images really take so long",
            )
            return
        self._pairing.add_sightings(sightings)
        self._apply_pairs()

    def add_references(self, references: Directions) -> None:
        self.health.counts["references"] += 1
        self._pairing.add_references(references)
        self._apply_pairs()

    @property
    def truth_frame(self) -> str:
        return self.settings.truth_frame.lstrip("/") or self.imu.frame

    def mocap_attitude(self, stamp_ns: int) -> Floats | None:
        """Return the IMU's attitude by the mocap at an IMU stamp, where it has one."""
        return self.positions.attitude(self.truth_frame, stamp_ns + self._imu_offset_ns)

    def sightings_in_world(self) -> list[Sighting]:
        """Return the newest image's sightings, measurements turned by the estimate of that time."""
        if not 0.0 <= self.filter.time - self._sighting_time < self.settings.max_camera_delay:
            return []
        quat = self.filter.quat_at(self._sighting_time)
        return [item._replace(measured=so3.rotate(quat, item.measured)) for item in self.sightings]

    def verdict(self) -> Verdict:
        self.geometry.note_gap(self.filter.time - self.settings.max_camera_delay)
        verdict = judge(self.geometry, self.settings, self.settings.bias_bound)
        if self.filter.starting and self.settings.gain_mode == "constant":
            verdict.reasons.append("fast_start is using riccati gains until the bias is found")
        return verdict

    def waiting_for(self) -> str:
        counts = self.health.counts
        if self.stamp_ns is None:
            return f"usable IMU samples on {self.settings.imu_topic}"
        if not self.filter.initialized:
            return "gravity on gravity_direction, or two markers with reference directions"
        if self.filter.heading_known:
            return ""
        if not counts["sightings"]:
            return f"lines of sight on {self.settings.line_of_sight_topic}; heading is unobserved"
        if not counts["references"]:
            return "reference_directions; heading is unobserved"
        return "a marker with a known position; heading is unobserved"

    def status(self) -> dict[str, str]:
        filter_ = self.filter
        variances = filter_.attitude_covariance
        values = {
            "heading": "observed" if filter_.heading_observed else "unobserved",
            "heading sigma": f"{degrees(variances[8] ** 0.5):.2f} deg",
            "tilt sigma": f"{degrees((variances[0] + variances[4]) ** 0.5):.2f} deg",
            "gyro bias": "{:.4f}, {:.4f}, {:.4f} rad/s".format(*filter_.bias),
            "gravity": filter_.gravity_source,
            "sighting noise": f"{degrees(filter_.gate.variance**0.5):.2f} deg",
            "suspect markers": listed(self.suspects()),
            "theorem 1": str(self.verdict()),
        }
        if self.sighting_age is not None:
            values["camera latency"] = f"{1e3 * self.sighting_age:.0f} ms"
        if self._mocap_error is not None:
            values["error against mocap"] = f"{degrees(self._mocap_error):.2f} deg"
        return values

    def suspects(self) -> list[int]:
        """Return the markers that have disagreed again and again while others agreed."""
        return sorted(id_ for id_, item in self.filter.gate.markers.items() if item.ever_suspect)

    def _resume(self, stamp_ns: int) -> None:
        """Handle the first sample, a gap, or a jump in time."""
        if self.stamp_ns is None:
            self._origin_ns = stamp_ns
            return
        step = stamp_ns - self.stamp_ns
        if 0 < step <= MAX_GAP:
            self.health.warn(
                "imu_gap", f"the IMU has a gap of {step / SECOND:.2f} s; the turn in it is unknown"
            )
            return
        # The filter sees a jump as a gap, so that its own time stays small and never goes back.
        self._origin_ns += step - SECOND
        self._pairing.clear()

    def _apply_pairs(self) -> None:
        if self.stamp_ns is None:
            return
        for seen, references in self._pairing.take(self.stamp_ns - self._camera_offset_ns):
            quat_imu_camera = (
                self.mounting.rotation(self.imu.frame, seen) if seen.vectors else so3.IDENTITY
            )
            if quat_imu_camera is None:
                continue
            self.sightings = [
                Sighting(id_, references.vectors[id_], so3.rotate(quat_imu_camera, ray))
                for id_, ray in seen.vectors.items()
                if id_ in references.vectors
            ]
            time = (seen.stamp_ns + self._camera_offset_ns - self._origin_ns) / SECOND
            self._sighting_time = time
            used = self.filter.update_sightings(time, self.sightings)
            self.health.counts["markers used"] += len(used)
            self._log_geometry(time, used)
            if len(used) < len(self.sightings) and self.filter.heading_known:
                self._report_outliers(used)
            if self.sightings and time - self._consistency_time >= REVIEW_STEP:
                self._consistency_time = time
                if down_imu := self.filter.plain_gravity(time):
                    self._consistency.add(self.sightings, down_imu, quat_imu_camera)

    def _log_geometry(self, time: float, used: list[Sighting]) -> None:
        weight, gravity = self.settings.marker_weight, self.filter.gravity_term
        terms = [(sighting.reference, weight) for sighting in used]
        ids = {sighting.id for sighting in used}
        self.geometry.add(time, ids, [*terms, gravity] if gravity else terms)

    def _report_outliers(self, used: list[Sighting]) -> None:
        for id_, _, _ in self.sightings:
            record = self.filter.gate.markers.get(id_)
            if record is None or any(sighting.id == id_ for sighting in used):
                continue
            angle = f"{degrees(record.error):.1f} degrees"
            if record.suspect:
                self.health.warn(
                    "suspect_marker",
                    f"suspect markers: {listed(self.suspects())}. Marker {id_} is {angle} off "
                    "while others agree: has it moved, or has it a wrong id or position?",
                )
            else:
                self.health.warn("outlier", f"left out marker {id_}, which was {angle} off")

    def _review(self, time: float, estimate: Estimate) -> None:
        self._review_time = time
        for event, count in self.filter.events.items():
            if count:
                self.health.warn(event, EVENTS[event], count)
        self.filter.events.clear()
        if time - self._image_time > CAMERA_TIMEOUT:
            self.health.warn(
                "camera_silent",
                f"no images for {time - self._image_time:.1f} s; heading drifts with the gyro",
            )
        rate = so3.norm(so3.subtract(estimate.gyro, estimate.bias))
        self.geometry.rate_bound = max(self.geometry.rate_bound, rate)
        earlier, self._to_score = self._to_score, estimate  # The mocap has caught up with that one.
        truth = self.mocap_attitude(earlier.stamp_ns) if earlier else None
        self._mocap_error = so3.distance(truth, earlier.quat_xyzw) if earlier and truth else None


def _against_imu(lead: float) -> str:
    return f"{abs(lead):.1f} s {'ahead of' if lead > 0.0 else 'behind'} the IMU's"
