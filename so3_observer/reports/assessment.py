"""Judges a run: whether it can be trusted, and if not, the one cause to start with."""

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
    "phantom_ids",
}  # fmt: skip
# A fault of another kind brings these about; they lead only where there is no such fault.
CONSEQUENCES = (
    "directions_disagree", "suspect_marker", "restart", "gate_opened", "outlier", "gravity_outlier",
    "acceleration", "position_jump", "camera_silent", "no_references", "calibration_differs",
)  # fmt: skip
# Of several faults, the one that lies furthest upstream spoils the evidence for the others.
UPSTREAM_FIRST = (
    "imu_stamps_stuck", "no_gyro", "gyro_unit", "acceleration_unit", "gravity_removed", "imu_stuck",
    "imu_frame_changed", "image_invalid", "camera_frozen", "marker_axes", "camera_model",
    "circular_reference", "acceleration_clipped",
    "camera_clock", "mocap_clock", "position_unit", "position_stuck", "gyro_saturated",
    "camera_clock_drift", "acceleration_scale", "position_offset", "gyro_scale", "gyro_axes",
    "mounting_wrong", "magnetometer_axes",
)  # fmt: skip
DIAGNOSED = UPSTREAM_FIRST[-4:]  # Any fault before them can make these appear.
NEW_RIG = {"frame_missing", "mounting_unknown"}  # One survey with --calibrate ends both.
MIN_COVERAGE = 0.85  # of a run
NOISY_SIGHTINGS = radians(0.5)
POOR_FIT = (
    "the lines of sight fit poorly, by {:.1f} degrees. That may be the camera's mounting, a time "
    "offset, or the positions of the markers or the camera"
)
CALIBRATE_MENDS = (
    "mounting_wrong",
    "mounting_unknown",
    "gyro_scale",
    "gyro_axes",
    "sighting noise",
    "camera_clock",
)


class Assessment(NamedTuple):
    cause: str  # empty if nothing needs attention
    text: str
    has_heading: bool
    step: str = ""  # that helps, if the cause's own text has none

    @property
    def calls_for_calibration(self) -> bool:
        return self.cause in CALIBRATE_MENDS


def assess(pipeline: Pipeline, coverage: Coverage, notes: list[str]) -> Assessment:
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
        return Assessment(causes[0], problems[causes[0]].text, has_heading)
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
        lack, share = "heading", coverage.heading
        step = "start in view of a marker or send an initialpose, and put more markers on the way"
    elif coverage.position < MIN_COVERAGE and counts["markers used"]:
        lack, share = "position", coverage.position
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
    return Assessment(f"no {lack}", text, True, step)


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
    causes = [cause for cause in pipeline.problems() if cause not in HARMLESS]
    return sorted(causes, key=lambda cause: order.index(cause if cause in order else ""))
