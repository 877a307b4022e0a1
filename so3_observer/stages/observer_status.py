"""What the observer stage has to say of itself, for diagnostics and summaries."""

from math import degrees

from ..mapping.standing import in_words
from ..paper.certificate import Verdict, judge
from ..sensors.catalogue import SENSORS
from .observer_stage import ObserverStage


def support_of(stage: ObserverStage) -> str:
    """Return what holds the pose just now."""
    filter_ = stage.filter
    if filter_.heading_observed:
        return "markers"
    for source, words in (("position", "external positions"), ("odometry", "wheels")):
        if (record := filter_.sources.get(source)) and record.condition(filter_.time) == "used":
            return words
    return "the IMU alone"


class ObserverStatus:
    def __init__(self, stage: ObserverStage) -> None:
        self._stage = stage
        self.health = stage.health

    def verdict(self) -> Verdict:
        stage = self._stage
        settings, geometry = stage.settings, stage.images.geometry
        geometry.note_gap(stage.filter.time - settings.max_camera_delay)
        verdict = judge(geometry, settings, settings.bias_bound)
        if stage.filter.estimates_position:
            verdict.reasons[:] = ["the position is estimated, which is outside the theorem"]
        elif stage.filter.starting and settings.gain_mode == "constant":
            verdict.reasons.append("fast_start is using riccati gains until the bias is found")
        return verdict

    def waiting_for(self) -> str:
        stage, counts = self._stage, self.health.counts
        settings, filter_ = stage.settings, stage.filter
        if stage.stamp_ns is None:
            return f"usable IMU samples on {settings.imu_topic}"
        if not filter_.initialized:
            return "gravity on gravity_direction, or two markers with reference directions"
        for sensor in SENSORS:
            if (topic := sensor.topic(settings)) and not counts[sensor.name]:
                return f"{sensor.name} messages on {topic}"
        if filter_.heading_known:
            lost = filter_.estimates_position and counts["markers used"] and not filter_.motion()
            return (
                "markers that fix the position, which is too uncertain to publish" if lost else ""
            )
        if not counts["sightings"]:
            lack = f"lines of sight on {settings.line_of_sight_topic}"
        elif stage.images.image:
            lack = f"a start: {filter_.lack}"
        elif not (filter_.estimates_position or counts["references"]):
            lack = "reference_directions"
        else:
            lack = "a marker with a known position (see marker_map), and the camera's mounting"
        return f"{lack}; heading is unobserved"

    def position_source(self) -> str:
        stage, filter_ = self._stage, self._stage.filter
        if not filter_.estimates_position:
            return "external"
        if not filter_.motion():
            return "unknown"
        fused = filter_.sources.get("position")
        both = fused and fused.condition(filter_.time) != "absent"
        sigma = sum(filter_.position_variances) ** 0.5
        origin = "from the markers" if stage.health.counts["markers used"] else "estimated"
        wheels = filter_.sources.get("odometry")
        origin += " and odometry" * bool(wheels and wheels.condition(filter_.time) == "used")
        return f"{origin}{' and external positions' if both else ''}, sigma {sigma:.3f} m"

    def calibration(self) -> dict[str, str]:
        """Return what has been learnt of each camera, as differences from what was given."""
        values: dict[str, list[str]] = {}
        for item in self._stage.images.calibrations():
            values.setdefault(f"calibration: {item.camera}", []).append(str(item))
        return {name: "; ".join(words) for name, words in values.items()}

    def status(self) -> dict[str, str]:
        stage, filter_ = self._stage, self._stage.filter
        variances = filter_.attitude_covariance
        values = {
            "lock": str(filter_.lock),
            "heading": "observed" if filter_.heading_observed else "unobserved",
            "heading sigma": f"{degrees(variances[8] ** 0.5):.2f} deg",
            "tilt sigma": f"{degrees((variances[0] + variances[4]) ** 0.5):.2f} deg",
            "position": self.position_source(),
            "gyro bias": "{:.4f}, {:.4f}, {:.4f} rad/s".format(*filter_.bias),
            "gravity": filter_.gravity_source,
            "sighting noise": f"{degrees(filter_.gate.variance**0.5):.2f} deg",
            "suspect markers": stage.images.report.listed_suspects(),
            "theorem 1": str(self.verdict()),
        }
        heading, position = stage.images.prediction_errors.ninetieth()
        if heading:
            values["prediction error"] = f"90th percentile: heading {degrees(heading):.2f} deg" + (
                f", position {position:.3f} m" * bool(position)
            )
        if filter_.estimates_position:
            values["gyro noise"] = f"{filter_.gyro_excess:.1f} times its settings"
            values |= self.calibration()
        if stage.images.updater:
            values |= in_words(stage.images.updater.standings())
        for sensor in stage.sensors.values():
            values |= sensor.status()
        field = filter_.sources.get("magnetometer")
        if field and not filter_.heading_observed and field.condition(filter_.time) == "used":
            values["heading"] = "observed by the magnetometer"
        for name, record in filter_.sources.items():
            values[f"source: {name}"] = record.describe(filter_.time)
        if ages := [monitor.age for monitor in stage.images.monitors.values()]:
            values["camera latency"] = f"{1e3 * max(ages):.0f} ms"
        if stage.mocap_error is not None:
            values["error against mocap"] = f"{degrees(stage.mocap_error):.2f} deg"
        return values
