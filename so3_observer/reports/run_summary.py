"""A run in words: its errors, its state at the end, and whether it can be trusted."""

from math import degrees

from ..geometry import so3
from ..stages.pipeline import Pipeline
from ..summary import Summary
from .assessment import assess, warnings_of
from .timeline import Timeline
from .trace import SETTLE, Trace

SHOWN = (
    "lock",
    "position",
    "suspect markers",
    "markers unknown",
    "sighting noise",
    "prediction error",
)
LEARNT = ("calibration", "wheels")  # how the names of what the filter has learnt start
MAX_BEYOND = 0.1  # of the time; a truth has glitches of its own
OUTSIDE = "does not apply to this run, as is usual; `so3-observer certify` has the detail"


def error_facts(trace: Trace) -> dict[str, str]:
    facts = {"estimates": f"{trace.count} over {trace.duration:.1f} s"}
    if trace.last is None:
        return facts
    facts["final bias"] = "{:.4f}, {:.4f}, {:.4f} rad/s".format(*trace.last.bias)
    if trace.last_error is not None:
        facts["final attitude error"] = f"{degrees(trace.last_error):.3f} deg"
    median, score = trace.percentile(50), trace.percentile(90)
    if median is not None and score is not None:
        facts[f"attitude error from {SETTLE:.0f} s"] = (
            f"90th percentile {degrees(score):.3f} deg, median {degrees(median):.3f} deg"
        )
        facts["beyond three sigma"] = (
            f"{trace.share_beyond():.1%} of that time, allowing 0.5 deg for the truth"
        )
    if (miss := trace.median_position_error()) is not None:
        facts["position error"] = f"median {miss:.4f} m"
    if trace.true_bias is not None:
        error = so3.norm(so3.subtract(trace.last.bias, trace.true_bias))
        source = "" if trace.bias_is_given else " against the gyro less the truth's rate"
        facts["final bias error"] = f"{error:.4f} rad/s{source}"
    return facts


def summarize(
    title: str, trace: Trace, timeline: Timeline, pipeline: Pipeline, notes: list[str]
) -> Summary:
    status, verdict = pipeline.status(), pipeline.observer_status.verdict()
    facts = error_facts(trace)
    facts["heading"] = (
        f"{timeline.heading_words()}; {status['heading']} at the end, "
        f"sigma {status['heading sigma']}"
    )
    facts |= {name: status[name] for name in SHOWN if name in status}
    facts |= {name: text for name, text in status.items() if name.startswith("map: ")}
    facts |= timeline.route.facts()
    facts |= {name: text for name, text in status.items() if name.startswith(LEARNT)}
    facts["theorem 1"] = OUTSIDE if verdict.reasons else str(verdict)
    summary = Summary(title, facts, notes + warnings_of(pipeline), good=False)
    found = assess(pipeline, coverage := timeline.coverage(), notes, timeline.onsets)
    if found.cause:
        summary.verdict, summary.next_step = found.reason, found.step
    elif not found.has_heading:
        summary.good = not (
            pipeline.observer.health.counts["sightings"] or notes or pipeline.problems()
        )
        summary.verdict = f"this is tilt only; {found.text}"
    elif trace.share_beyond() > MAX_BEYOND:
        summary.verdict = (
            f"the error is beyond three sigma {trace.share_beyond():.0%} of the time; either the "
            "truth is in another frame, or the rig needs calibrating"
        )
    else:
        summary.good = True
        summary.verdict = f"the sensors agree, and give {coverage}"
    return summary
