"""The outcome of a run in words, for the terminal and for the report."""

from dataclasses import dataclass, field
from math import degrees

from ..geometry import so3
from ..stages.pipeline import Pipeline
from .trace import SETTLE, Trace

SHOWN = ("heading", "suspect markers", "markers unknown", "sighting noise", "theorem 1")


@dataclass
class Summary:
    title: str
    facts: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, *(f"  {name:<{width}}  {text}" for name, text in self.facts.items())]
        lines += [f"warning: {text}" for text in self.warnings]
        return "\n".join(printable(line) for line in lines)


def printable(text: str) -> str:
    """Keep a name from a bag from moving the cursor or starting a line of its own."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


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
    if trace.true_bias is not None:
        error = so3.norm(so3.subtract(trace.last.bias, trace.true_bias))
        source = "" if trace.bias_is_given else " against the gyro less the truth's rate"
        facts["final bias error"] = f"{error:.4f} rad/s{source}"
    return facts


def warnings_of(pipeline: Pipeline) -> list[str]:
    warnings = [
        f"{item.text} [{cause}, {item.count}x]" for cause, item in pipeline.problems().items()
    ]
    if not pipeline.observer.health.counts["markers used"]:
        warnings.append("no marker was used: this is tilt only, and the heading is unobserved")
    return warnings


def summarize(title: str, trace: Trace, pipeline: Pipeline, notes: list[str]) -> Summary:
    status = pipeline.status()
    facts = error_facts(trace) | {name: status[name] for name in SHOWN if name in status}
    facts["heading"] += f" at the end, sigma {status['heading sigma']}"
    return Summary(title, facts, notes + warnings_of(pipeline))


def why_nothing(pipeline: Pipeline, notes: list[str]) -> str:
    """Say why a run gave no estimate."""
    causes = [*notes, *(problem.text for problem in pipeline.problems().values())]
    return "no estimate: " + ("; ".join(causes) or f"it needs {pipeline.observer.waiting_for()}")
