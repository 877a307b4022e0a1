"""Judges a run: whether it can be trusted, and if not, the one cause to start with."""

from collections.abc import Mapping
from math import degrees, radians
from typing import NamedTuple

from ..health import ROUTINE, listed
from ..stages.pipeline import Pipeline
from .timeline import Coverage

# The estimate rides these out.
HARMLESS = {
    *ROUTINE, "gravity_outlier", "acceleration", "camera_silent", "position_jump", "position_gap",
    "position_missing", "position_too_new", "occluded", "duplicate_marker", "imu_shared_stamp",
    "imu_frame_empty", "no_calibration", "imu_gap", "imu_spike", "imu_bursts", "imu_out_of_order",
    "camera_info_frame", "calibration_differs", "odometry_slip", "odometry_jump",
    "phantom_ids", "imu_alternates",
    "restart", "gate_opened",  # The filter's own steps; what brought them about has its own cause.
}  # fmt: skip
# A fault of another kind brings these about; they lead only where there is no such fault.
CONSEQUENCES = (
    "directions_disagree", "suspect_marker", "calibration_implausible", "pose_contradicted",
    "marker_or_slip", "restart", "gate_opened", "outlier", "gravity_outlier", "acceleration",
    "position_jump", "camera_silent", "no_references", "calibration_differs",
)  # fmt: skip
# Of several faults, the one that lies furthest upstream spoils the evidence for the others.
UPSTREAM_FIRST = (
    "imu_stamps_stuck", "no_gyro", "gyro_unit", "acceleration_unit", "gravity_removed", "imu_stuck",
    "imu_frame_changed", "image_invalid", "camera_frozen", "odometry_publishers", "odometry_clock",
    "odometry_lag", "acceleration_clipped", "acceleration_scale", "gyro_saturated",
    "odometry_scale", "imu_mounting", "camera_frame", "marker_axes", "camera_model",
    "circular_reference", "camera_clock", "mocap_clock", "position_unit", "position_stuck",
    "camera_clock_drift", "position_offset", "marker_size", "gyro_scale", "gyro_axes",
    "mounting_wrong", "cameras_disagree", "magnetometer_axes",
)  # fmt: skip
DIAGNOSED = UPSTREAM_FIRST[-6:]  # Any fault before them can make these appear.
TIMED = ("pose_contradicted", "marker_or_slip")  # Their own texts give the time.
NEW_RIG = {"frame_missing", "mounting_unknown"}  # One survey with --calibrate ends both.
IMAGES_IN_FLIGHT = 10  # that may still have stamps from before a jump in time
MIN_COVERAGE = 0.85  # of a run
NOISY_SIGHTINGS = radians(0.5)
POOR_FIT = (
    "the lines of sight fit poorly, by {:.1f} degrees. That may be the camera's mounting, a time "
    "offset, or the positions of the markers or the camera; `so3-observer calibrate` tells which"
)
# For the causes whose own text has no cure.
CURES = {
    cause: cure
    for causes, cure in (
        (
            "imu_not_finite imu_all_zero imu_stuck gravity_invalid angular_velocity_covariance "
            "linear_acceleration_covariance",
            "check the IMU's wiring and its driver",
        ),
        ("imu_time_jump", "have NTP slew the clock, and not set it, while the robot runs"),
        ("magnetometer_invalid magnetometer_stuck", "check the magnetometer and its driver"),
        ("odometry_silent", "find out why the base's driver stopped publishing"),
        ("position_stuck queue_full gnss_no_fix", "check the source of the positions"),
        ("image_invalid line_of_sight_invalid", "check the node that publishes them"),
        ("outside_calibration", "calibrate the lens with views out to the image's corners"),
        ("too_many_markers too_many_cameras too_many_frames", "stay within that limit"),
        ("frame_empty tf_loop", "mend the node that publishes that transform"),
        ("frame_missing", "set world_frame and body_frame, or give a marker_map"),
        ("base_frame_missing odom_frame_missing", "publish that transform"),
    )
    for cause in causes.split()
}  # fmt: skip
CALIBRATE_MENDS = (
    "mounting_wrong",
    "mounting_unknown",
    "gyro_scale",
    "gyro_axes",
    "sighting noise",
    "camera_clock",
    "cameras_disagree",
    "calibration_implausible",
)


class Assessment(NamedTuple):
    cause: str  # empty if nothing needs attention
    text: str
    has_heading: bool
    step: str = ""  # that helps, if the cause's own text has none
    time: float = 0.0  # s into the run at which the cause showed

    @property
    def reason(self) -> str:
        return self.text if self.cause in TIMED else f"from {self.time:.0f} s on, {self.text}"

    @property
    def calls_for_calibration(self) -> bool:
        return self.cause in CALIBRATE_MENDS


def assess(
    pipeline: Pipeline, coverage: Coverage, notes: list[str], onsets: Mapping[str, float] = {}
) -> Assessment:
    """Every command's verdict on a run. `onsets` has the time at which each cause showed."""
    problems, has_heading = pipeline.problems(), coverage.heading > 0.0
    causes = ranked_causes(pipeline)
    if (
        "unknown_marker" in problems
        and not pipeline.positions.markers.known()
        and set(causes) <= NEW_RIG
    ):
        return Assessment(
            "", "no marker has a position: there is no marker_map, and none is on TF", has_heading
        )
    if causes:
        time = onsets.get(causes[0], max(pipeline.observer.filter.time, 0.0))
        cause = causes[0]
        return Assessment(cause, problems[cause].text, has_heading, CURES.get(cause, ""), time)
    noise = pipeline.observer.filter.gate.variance**0.5
    if pipeline.observer.health.counts["markers used"] and noise > NOISY_SIGHTINGS:
        return Assessment("sighting noise", POOR_FIT.format(degrees(noise)), has_heading)
    if has_heading:
        return _shortfall(pipeline, coverage)
    hints = [
        problems[cause].text for cause in ("no_calibration", "unknown_marker") if cause in problems
    ]
    lack = pipeline.observer_status.waiting_for() or "a marker that agrees"
    return Assessment("", [*notes[-1:], *hints, f"missing: {lack}"][0], False)


def _shortfall(pipeline: Pipeline, coverage: Coverage) -> Assessment:
    """A sound rig still gives little if it sees too few markers."""
    observer = pipeline.observer
    counts, has_wheels = observer.health.counts, "odometry" in observer.filter.sources
    if coverage.heading < MIN_COVERAGE:
        lack, share, time = "heading", coverage.heading, coverage.gaps[0]
        step = "start in view of a marker or send an initialpose, and put more markers on the way"
    elif coverage.position < MIN_COVERAGE and counts["markers used"]:
        lack, share, time = "position", coverage.position, coverage.gaps[1]
        step = "put more markers on the way" + ", or set odometry_topic on a wheeled robot" * (
            not has_wheels
        )
    else:
        return Assessment("", "", True)
    seen = counts["markers used"] / max(counts["sightings"], 1)
    if seen < 0.05:
        step = f"check dictionary and border_bits with `so3-observer detect`; else {step}"
    text = f"there is no {lack} for {1.0 - share:.0%} of the run; "
    text += f"a picture has {seen:.2f} usable markers on average"
    return Assessment(f"no {lack}", text, True, step, time)


def warnings_of(pipeline: Pipeline) -> list[str]:
    """Return the problems in words, the faults first. Those that follow from one are only named."""
    problems, causes = pipeline.problems(), ranked_causes(pipeline)
    explained = bool(causes) and causes[0] not in CONSEQUENCES[1:]
    spoilt = CONSEQUENCES + DIAGNOSED
    following = [
        cause for cause in problems if explained and cause in spoilt and cause != causes[0]
    ]
    shown = [cause for cause in dict.fromkeys([*causes, *problems]) if cause not in following]
    warnings = [f"{problems[cause].text} [{cause}, {problems[cause].count}x]" for cause in shown]
    if following:
        warnings.append(f"most likely from the first cause: {listed(following)}")
    observer = pipeline.observer
    if not (observer.health.counts["markers used"] or observer.filter.heading_known):
        warnings.append("no marker was used: this is tilt only, and the heading is unobserved")
    return warnings


def why_nothing(pipeline: Pipeline, notes: list[str]) -> str:
    """Say why a run gave no estimate."""
    causes = [*notes, *(problem.text for problem in pipeline.problems().values())]
    return "no estimate: " + (
        "; ".join(causes) or f"it needs {pipeline.observer_status.waiting_for()}"
    )


def ranked_causes(pipeline: Pipeline) -> list[str]:
    """Return the causes that need attention, the likeliest origin first."""
    order = [*UPSTREAM_FIRST, "", *CONSEQUENCES]
    problems = pipeline.problems()
    causes = [cause for cause in problems if cause not in HARMLESS]
    late, jumps = problems.get("camera_clock"), problems.get("imu_time_jump")
    if late and jumps and late.count <= IMAGES_IN_FLIGHT * jumps.count:
        causes.remove("camera_clock")
    return sorted(causes, key=lambda cause: order.index(cause if cause in order else ""))
