"""Says whether a recording will work: its streams' timing, and the stages' own diagnostics."""

from argparse import ArgumentParser, Namespace
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from statistics import median
from typing import Any

from ..bags.playback import Playback
from ..bags.reader import Bag
from ..messages.records import SECOND, read_stamp
from ..reports.assessment import Assessment, assess, warnings_of
from ..reports.run_summary import LEARNT
from ..reports.timeline import Timeline
from ..stages.pipeline import Pipeline
from ..summary import Summary
from .arguments import add_bag, add_parameters, command_line, parameters_of, shows_progress

SHOWN = ("markers seen", "markers known", "markers unknown", "suspect markers", "mean acceleration")
OF_MARKERS = ("position", "sighting noise", "prediction error")


def add_arguments(parser: ArgumentParser) -> None:
    add_parameters(parser)
    add_bag(parser)


def run(arguments: Namespace) -> int:
    summary, found = check(arguments.bag, parameters_of(arguments), shows_progress())
    if summary.good:
        words = ["replay", arguments.bag, "--out", "result"]
    elif summary.facts.get("markers known") == "none" != summary.facts.get("markers seen"):
        words = [
            "survey",
            arguments.bag,
            "--size",
            "METRES",
            "--out",
            "map.yaml",
            "--calibrate",
            "rig.yaml",
        ]
    else:
        words = ["calibrate", arguments.bag, "--out", "rig.yaml"] * found.calls_for_calibration
    summary.next_step = (
        command_line(*words, like=arguments)
        if words
        else found.step or "mend that, and check again"
    )
    print(summary)
    return 0 if summary.good else 1


class _Timing:
    """One topic's rate, longest gap and delay from stamp to reception."""

    def __init__(self) -> None:
        self._count = self._first = self._last = self._gap = 0
        self._delays: deque[int] = deque(maxlen=1000)

    def add(self, arrival_ns: int, message: Any) -> None:
        self._gap = max(self._gap, arrival_ns - self._last) if self._count else 0
        self._first, self._last = self._first or arrival_ns, arrival_ns
        self._count += 1
        for item in message[:1] if isinstance(message, list) else [message]:
            stamp_ns = read_stamp(item.header) if hasattr(item, "header") else item.stamp_ns
            self._delays.append(arrival_ns - stamp_ns)

    def __str__(self) -> str:
        if self._last == self._first or not self._delays:
            return f"{self._count} message(s)"
        rate = (self._count - 1) * SECOND / (self._last - self._first)
        return (
            f"{rate:.1f} Hz, longest gap {self._gap / SECOND:.2f} s, received "
            f"{median(self._delays) / SECOND:+.3f} s from its stamps"
        )


def check(path: Path, parameters: Mapping[str, Any], progress: bool) -> tuple[Summary, Assessment]:
    with Bag(path) as bag:
        playback = Playback(bag, parameters)
        pipeline = Pipeline(playback.parameters)
        timeline = Timeline(pipeline.observer, pipeline.problems)
        unused = playback.unused()
        timings = {topic: _Timing() for topic in playback.roles}
        estimates = playback.run(pipeline, progress, lambda topic, *rest: timings[topic].add(*rest))
        count = sum(1 for _ in timeline.following(estimates))
    found = assess(pipeline, timeline.coverage(), bag.notes, timeline.onsets)
    status = pipeline.status()
    if found.has_heading:
        verdict = f"needs attention: {found.cause}" if found.cause else "will work"
    else:
        verdict = "gives tilt only" if count else "gives no estimate"
    facts = {"verdict": verdict} | ({"cause": found.text} if found.text else {})
    facts |= {topic: f"{role}: {timings[topic]}" for topic, role in playback.roles.items()}
    facts |= unused
    facts |= {name: status[name] for name in SHOWN if name in status}
    for name, record in pipeline.observer.filter.sources.items():
        if record.used or record.rejected:
            facts[f"source: {name}"] = f"used {record.used} times, rejected {record.rejected}"
    facts["heading"] = timeline.heading_words()
    if pipeline.observer.health.counts["markers used"]:
        facts |= {name: status[name] for name in OF_MARKERS if name in status}
    facts |= timeline.route.facts()
    facts |= {name: text for name, text in status.items() if name.startswith(LEARNT)}
    warnings = [
        text
        for text in bag.notes + warnings_of(pipeline)
        if not (found.text and text.startswith(found.text))
    ]
    good = found.has_heading and not found.cause
    title = f"Check of {path.resolve().name}"
    text = found.reason if found.cause else found.text
    reason = f", with {timeline.coverage()}" if good else f". {text[:1].upper()}{text[1:]}"
    return Summary(title, facts, warnings, good, f"the recording {verdict}{reason}"), found
