"""Turns another tool's marker map into ours, and draws it."""

from argparse import ArgumentParser, Namespace
from collections import Counter

import numpy as np

from ..errors import InputError
from ..files import staging
from ..health import listed
from ..parameters.definition import as_number
from ..reports.plots import map_figure
from ..storage import foreign_maps
from ..storage.foreign_maps import FORMATS, Tag
from ..storage.marker_map import SIZES, Marker, format_marker_map, read_marker_map
from ..summary import Summary, printable
from .arguments import path, require_replaceable


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=path, metavar="FILE", help="the other tool's map")
    add("--out", type=path, metavar="MAP", required=True, help="the marker map to write")
    add("--from", dest="source", choices=FORMATS, help="the format, if it is not recognised")
    add("--size", metavar="METRES", help="the side of the black square, where the file has none")


def run(arguments: Namespace) -> None:
    file, out, picture = arguments.file, arguments.out, arguments.out.with_suffix(".png")
    require_replaceable(out, read_marker_map, "marker map", file)
    if out == picture:
        raise InputError(f"--out and the drawing {picture} need different names")
    size = None if arguments.size is None else as_number("--size", arguments.size)
    document = foreign_maps.load(file)
    try:
        if not (name := arguments.source or foreign_maps.recognise(document)):
            raise InputError(f"its format is not recognised; give --from {', '.join(FORMATS)}")
        tags = foreign_maps.read_tags(document, name)
        markers = _markers([tag for tag in tags if tag.pose], size)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    summary = Summary(f"{file.name}, a map of {name}", {"markers": listed(markers)})
    if FORMATS[name].is_april:
        summary.facts["orientations"] = "for tags that are printed from AprilTag's own pictures"
    if unplaced := [tag.id for tag in tags if not tag.pose]:
        summary.warnings.append(f"left out, having no fixed pose: {listed(unplaced)}")
    with staging(out.parent, [file]) as scratch:
        text = format_marker_map(markers, printable(f"From {summary.title}. Metres."))
        (scratch / out.name).write_text(text, encoding="utf-8")
        map_figure(markers, np.zeros((0, 3))).savefig(scratch / picture.name, dpi=130)
    summary.verdict = f"wrote {len(markers)} marker(s) to {out}, and drew them in {picture.name}"
    summary.next_step = (
        f"launch with marker_map:={out} and the markers' dictionary; that tool's usual one is "
        f"{FORMATS[name].settings}"
    )
    print(summary)


def _markers(tags: list[Tag], common_size: float | None) -> dict[int, Marker]:
    if not tags:
        raise InputError("it has no marker with a pose")
    markers = {}
    for id_, pose, own_size in tags:
        if not (pose and str(id_).isdecimal()):
            raise InputError(f"a marker's id is a whole number, not {id_!r:.40}")
        if (size := own_size or common_size) is None:
            raise InputError(
                "it does not give the markers' size; add --size with the side of the black square "
                "in metres (FRC's 36h11 tags have 0.1651)"
            )
        if not SIZES[0] <= size <= SIZES[1]:
            raise InputError(f"the size of marker {id_} is in metres, up to 10, not {size:g}")
        markers[int(id_)] = Marker(*pose, size)
    if twice := [id_ for id_, count in Counter(int(tag.id) for tag in tags).items() if count > 1]:
        raise InputError(f"these ids are listed twice: {listed(twice)}")
    return markers
