"""Printable markers at true size, and a marker map to fill in."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline

from ..errors import InputError
from ..files import staging
from ..reports.summary import Summary
from ..sensors.marker_map import format_marker_map
from ..vision import aruco

PAPERS = {"a4": (0.210, 0.297), "a3": (0.297, 0.420), "letter": (0.2159, 0.2794)}  # m
INCH = 0.0254
RULER = 0.1  # m


def write_markers(
    out: Path, ids: list[int], size: float, dictionary: str, border_bits: int, paper: str
) -> Summary:
    """Write markers.pdf, a marker a page; and marker_map.yaml, unless there is one already."""
    width, height = PAPERS[paper]
    ids = list(dict.fromkeys(ids))
    patterns = [aruco.draw(dictionary, id_, 1, border_bits) for id_ in ids]
    largest = width * len(patterns[0]) / (len(patterns[0]) + 2)  # leaves a white cell all round
    if not 0.005 <= size <= largest:
        raise InputError(
            f"on {paper} paper the size is from 0.005 to {largest:.3f} m, not {size:g}"
        )
    summary = Summary(f"{len(ids)} marker(s) of {dictionary}, {1e3 * size:g} mm on a side")
    summary.facts["print"] = f"{out / 'markers.pdf'} at 100%, and measure its ruler"
    with staging(out) as scratch:
        with PdfPages(scratch / "markers.pdf", metadata={"CreationDate": None}) as pages:
            for id_, pattern in zip(ids, patterns):
                caption = f"id {id_}    {dictionary}    {1e3 * size:g} mm"
                pages.savefig(_page(pattern, size, width, height, caption))
        if (out / "marker_map.yaml").exists():
            summary.warnings.append(f"{out / 'marker_map.yaml'} exists, and is left as it is")
        else:
            (scratch / "marker_map.yaml").write_text(format_marker_map(dict.fromkeys(ids)))
            summary.facts["fill in"] = str(out / "marker_map.yaml")
    return summary


def _page(pattern: np.ndarray, size: float, width: float, height: float, caption: str) -> Figure:
    figure = Figure(figsize=(width / INCH, height / INCH))
    axes = figure.add_axes((0.0, 0.0, 1.0, 1.0))
    half, margin = size / 2, size / len(pattern)
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    cells = (np.argwhere(pattern.T == 0)[:, None] + square) * (margin, -margin) + (-half, half)
    # One outline for all black cells prints with no seams between them.
    axes.add_patch(PathPatch(Outline.make_compound_path_from_polys(cells), color="k", linewidth=0))
    for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1)):  # These marks point at the centre.
        reach = np.array([half + margin, half + margin + 0.006])
        axes.plot(x * reach, y * reach, color="0.6", linewidth=0.5)
    bottom = 0.02 - height / 2
    axes.plot([-RULER / 2, RULER / 2], [bottom] * 2, "k|-", linewidth=0.6)
    axes.text(0.0, bottom + 0.004, f"{caption}    ruler {1e3 * RULER:g} mm", ha="center", size=9)
    axes.set(xlim=(-width / 2, width / 2), ylim=(-height / 2, height / 2))
    axes.axis("off")
    return figure
