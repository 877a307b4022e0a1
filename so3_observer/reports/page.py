"""report.html: one page that needs no other file and runs no script."""

import base64
import io
from contextlib import suppress
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..errors import TransformError
from ..paper.certificate import REACH
from ..stages.pipeline import Pipeline
from ..storage.marker_map import Marker
from ..summary import Summary, printable
from . import plots
from .run_summary import LEARNT
from .timeline import Timeline
from .trace import POSITION, POSITION_SIGMAS, Trace

ANSWERS = {True: "You can trust this run", False: "Do not trust this run as it is"}
MAX_DRAWN = 400  # markers
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em;
       color: #1b1b1b; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin: 1.5em 0 .3em }
table { border-collapse: collapse; width: 100% } img { width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3em 1em .3em 0;
         border-bottom: 1px solid #e2e2e2 }
th { white-space: nowrap; font-weight: 600 } small { color: #555 }
li { border-left: 3px solid #e69f00; padding-left: .7em; margin: .4em 0 }
ul { list-style: none; padding: 0 }
.answer { padding: .8em 1.1em; border-radius: 6px; border-left: 8px solid }
.answer h2, .answer p { margin: .2em 0 }
.good { background: #e6f5ee; border-color: #009e73 }
.bad { background: #fdeee4; border-color: #d55e00 }
details { margin-top: 1.5em } summary { cursor: pointer; font-weight: 600; font-size: 1.15em }
"""


def write_report(
    path: Path,
    summary: Summary,
    trace: Trace,
    timeline: Timeline | None = None,
    pipeline: Pipeline | None = None,
    smoothed: Trace | None = None,
) -> None:
    title, verdict = _text(summary.title), summary.verdict.rstrip(".")
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{STYLE}</style><h1>{title}</h1>",
        f'<div class="answer {"good" if summary.good else "bad"}">',
        f"<h2>{ANSWERS[summary.good]}</h2>",
        f"<p>{_text(verdict[:1].upper() + verdict[1:])}.</div>",
    ]
    if others := [text for text in summary.warnings if not text.startswith(verdict)]:
        parts += ["<h2>Also noted</h2><ul>", *(f"<li>{_text(text)}" for text in others), "</ul>"]
    learnt = {name: text for name, text in summary.facts.items() if name.startswith(LEARNT)}
    parts += _table("Figures", {k: text for k, text in summary.facts.items() if k not in learnt})
    if learnt:
        parts += _table("What was calibrated", learnt)
        parts.append("<p><small>A camera's values are differences from the given ones.</small>")
    markers, route = _markers(pipeline) if pipeline else {}, timeline.route if timeline else None
    if markers or not np.isnan(trace.points[:, POSITION]).all():
        suspects = tuple(pipeline.observer.images.suspects()) if pipeline else ()
        standings = pipeline.observer.images.standings() if pipeline else {}
        figure = plots.route_figure(markers, suspects, trace, smoothed, route, standings)
        parts += _picture("The path among the markers, from above", figure)
    scored, blind = trace.last_error is not None, route.stretches() if route and markers else []
    caption = "The {}'s error in its three-sigma band" if scored else "Three sigma of the {}"
    parts += _picture(caption.format("attitude"), plots.band_figure(trace, smoothed, blind))
    estimated = not pipeline or pipeline.observer.filter.estimates_position
    if estimated and not np.isnan(trace.points[:, POSITION_SIGMAS]).all():
        parts += _picture(caption.format("position"), plots.position_figure(trace, smoothed, blind))
    if not scored:
        parts.append("<p>There is no truth to compare with: give --truth, or set truth_frame.")
    if timeline:
        parts += _picture("The lock and the sources", plots.timeline_figure(timeline))
    if pipeline and (records := pipeline.observer.filter.gate.markers):
        parts += _picture("Each marker's residual", plots.residual_figure(records))
    parts.append("<details><summary>The paper's plots, and its theorem</summary>")
    for caption, figure in plots.paper_figures(trace).items():
        parts += _picture(caption, figure)
    if pipeline:
        parts.append(f"<h2>Theorem 1</h2><p>{_text(str(pipeline.observer_status.verdict()))}.")
    parts.append(f"<p><small>{REACH}</small></details>")
    path.write_text("\n".join(parts) + "\n</html>\n", encoding="utf-8")


def _table(heading: str, facts: dict[str, str]) -> list[str]:
    rows = (f"<tr><th>{_text(name)}<td>{_text(text)}" for name, text in facts.items())
    return [f"<h2>{heading}</h2><table>", *rows, "</table>"]


def _markers(pipeline: Pipeline) -> dict[int, Marker]:
    positions, markers = pipeline.positions, {}
    for id_ in positions.markers.known()[:MAX_DRAWN]:
        with suppress(TransformError):
            markers[id_] = positions.markers.posed(id_)
    return markers


def _picture(caption: str, figure: Figure) -> list[str]:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    data = base64.b64encode(picture.getvalue()).decode()
    return [f'<h2>{caption}</h2><img alt="{caption}" src="data:image/png;base64,{data}">']


def _text(text: str) -> str:
    return escape(printable(text))
