"""Printable markers at true size, and a marker map to fill in."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline

from ..errors import InputError
from ..files import staging
from ..geometry import so3
from ..parameters.stage_settings import SPECS
from ..storage.marker_map import PRINTED_SIZE, Marker, format_marker_map
from ..summary import Summary
from ..vision import apriltag, aruco
from .arguments import add_folder, command_line

PAPERS = {"a4": (0.210, 0.297), "a3": (0.297, 0.420), "letter": (0.2159, 0.2794)}  # m
INCH = 0.0254
RULER = 0.1  # m
BOARD = (3, 4)  # columns and rows
BOARD_MARGINS = (0.01, 0.03)  # m at the sides, and at the top and the bottom
Placed = tuple[np.ndarray, float, float]
"""A marker's bits, and its centre on the page in metres from the middle, with y up."""


def add_arguments(parser: ArgumentParser) -> None:
    add_folder(parser)
    add = parser.add_argument
    add("--ids", type=int, nargs="+", metavar="ID", help="default: 1 2 3 4, or 1 to 12 on a board")
    add("--size", type=float, metavar="M", help="side of the black square (0.15, or what fits)")
    add("--dictionary", default=SPECS["dictionary"].default, help="default: %(default)s")
    add("--border-bits", type=int, choices=(1, 2), default=1, help="default: 1")
    add("--paper", choices=PAPERS, default="a4", help="default: a4")
    add("--board", action="store_true", help="all on one page with its exact map, for calibrate")


def run(arguments: Namespace) -> None:
    default = range(1, 1 + (BOARD[0] * BOARD[1] if arguments.board else 4))
    name, ids, share = arguments.dictionary, arguments.ids or default, 1.0
    if apriltag.family(name) in apriltag.OWN_FAMILIES:
        patterns, cells = apriltag.draw(name, ids)
        share = cells / len(patterns[ids[0]])
    else:
        patterns = {id_: aruco.draw(name, id_, 1, arguments.border_bits) for id_ in ids}
    write = write_board if arguments.board else write_markers
    print(write(arguments.out, patterns, arguments.size, name, arguments.paper, share))


def write_markers(
    out: Path,
    patterns: dict[int, np.ndarray],
    size: float | None,
    dictionary: str,
    paper: str,
    share: float = 1.0,
) -> Summary:
    """Write markers.pdf, a marker a page; and marker_map.yaml, unless there is one already.

    The size is that `share` of a pattern's side, which is less than one if it has bits outside.
    """
    cells = len(next(iter(patterns.values())))
    largest = share * PAPERS[paper][0] * cells / (cells + 2)
    size = _checked(round(share * PRINTED_SIZE, 3) if size is None else size, largest, paper)
    summary = Summary(f"{len(patterns)} marker(s) of {dictionary}, {1e3 * size:g} mm on a side")
    with staging(out) as scratch:
        with PdfPages(scratch / "markers.pdf", metadata={"CreationDate": None}) as pages:
            for id_, pattern in patterns.items():
                caption = f"id {id_}    {dictionary}    {1e3 * size:g} mm"
                pages.savefig(page([(pattern, 0.0, 0.0)], size / share, paper, caption))
        if (out / "marker_map.yaml").exists():
            summary.warnings.append(f"{out / 'marker_map.yaml'} exists, and is left as it is")
        else:
            (scratch / "marker_map.yaml").write_text(format_marker_map(dict.fromkeys(patterns)))
            summary.facts["to measure by hand"] = f"fill in {out / 'marker_map.yaml'}"
    survey = command_line(
        "survey", "BAG", "--size", f"{size:g}", "--out", "map.yaml", "--calibrate", "rig.yaml"
    )
    summary.verdict = f"wrote {out / 'markers.pdf'}"
    summary.next_step = f"print it at 100%, check its ruler, record a walk, and run {survey}"
    return summary


def write_board(
    out: Path,
    patterns: dict[int, np.ndarray],
    size: float | None,
    dictionary: str,
    paper: str,
    share: float = 1.0,
) -> Summary:
    """Write board.pdf, and board.yaml with its map."""
    cells, count = len(next(iter(patterns.values()))), len(patterns)
    columns = max(round((count * BOARD[0] / BOARD[1]) ** 0.5), 1)
    rows = -(-count // columns)
    room = np.subtract(PAPERS[paper], 2.0 * np.array(BOARD_MARGINS)) / (columns, rows)
    largest = share * room.min() * cells / (cells + 2)
    size = _checked(int(largest * 1e3) / 1e3 if size is None else size, largest, paper)
    pitch = size / share * (cells + 2) / cells
    placed = [
        (
            pattern,
            pitch * (n % columns - (columns - 1) / 2),
            pitch * ((rows - 1) / 2 - n // columns),
        )
        for n, pattern in enumerate(patterns.values())
    ]
    markers = {
        id_: Marker((x, y, 0.0), so3.IDENTITY, size) for id_, (_, x, y) in zip(patterns, placed)
    }
    with staging(out) as scratch:
        figure = page(placed, size / share, paper, f"{dictionary}    {1e3 * size:g} mm")
        figure.savefig(scratch / "board.pdf", metadata={"CreationDate": None})
        comment = "A printed board in its own frame: x to the right, y up, z out of the page."
        (scratch / "board.yaml").write_text(format_marker_map(markers, comment))
    following = command_line(
        "calibrate", "BAG", "-p", f"marker_map:={out / 'board.yaml'}", "--out", "rig.yaml"
    )
    return Summary(
        f"A board of {count} markers of {dictionary}, {1e3 * size:g} mm on a side",
        verdict=f"wrote {out / 'board.pdf'} and its map",
        next_step=f"print it at 100%, check its ruler, wave the rig before it, and run {following}",
    )


def page(placed: list[Placed], size: float, paper: str, caption: str) -> Figure:
    width, height = PAPERS[paper]
    figure = Figure(figsize=(width / INCH, height / INCH))
    axes = figure.add_axes((0.0, 0.0, 1.0, 1.0))
    half, cell = size / 2, size / len(placed[0][0])
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    for pattern, x, y in placed:
        cells = (np.argwhere(pattern.T == 0)[:, None] + square) * (cell, -cell) + (
            x - half,
            y + half,
        )
        # One outline for all black cells prints with no seams between them.
        axes.add_patch(
            PathPatch(Outline.make_compound_path_from_polys(cells), color="k", linewidth=0)
        )
    if len(placed) == 1:
        for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1)):  # These marks point at the centre.
            reach = np.array([half + cell, half + cell + 0.006])
            axes.plot(x * reach, y * reach, color="0.6", linewidth=0.5)
    bottom = 0.02 - height / 2
    axes.plot([-RULER / 2, RULER / 2], [bottom] * 2, "k|-", linewidth=0.6)
    axes.text(0.0, bottom + 0.004, f"{caption}    ruler {1e3 * RULER:g} mm", ha="center", size=9)
    axes.set(xlim=(-width / 2, width / 2), ylim=(-height / 2, height / 2))
    axes.axis("off")
    return figure


def _checked(size: float, largest: float, paper: str) -> float:
    """`largest` leaves a white cell all round."""
    if not 0.005 <= size <= largest:
        raise InputError(
            f"on {paper} paper the size is from 0.005 to {largest:.3f} m, not {size:g}"
        )
    return size
