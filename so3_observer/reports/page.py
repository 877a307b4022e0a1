"""report.html: one page that needs no other file and runs no script."""

import base64
import io
from html import escape
from pathlib import Path

from ..paper.certificate import REACH
from .plots import run_figures
from .summary import Summary, printable
from .trace import Trace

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
"""


def write_report(path: Path, summary: Summary, trace: Trace) -> None:
    title = _text(summary.title)
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{STYLE}</style><h1>{title}</h1><table>",
        *(f"<tr><th>{_text(name)}<td>{_text(text)}" for name, text in summary.facts.items()),
        f"</table><p><small>{REACH}</small>",
    ]
    if summary.warnings:
        parts += ["<h2>Warnings</h2><ul>", *(f"<li>{_text(w)}" for w in summary.warnings), "</ul>"]
    for caption, figure in run_figures(trace).items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
        data = base64.b64encode(picture.getvalue()).decode()
        parts.append(f'<h2>{caption}</h2><img alt="{caption}" src="data:image/png;base64,{data}">')
    if trace.last_error is None:
        parts.append("<p>There is no truth to compare with: give --truth, or set truth_frame.")
    path.write_text("\n".join(parts) + "\n</html>\n", encoding="utf-8")


def _text(text: str) -> str:
    return escape(printable(text))
