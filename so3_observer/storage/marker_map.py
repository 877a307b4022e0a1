"""The YAML file of fixed markers. docs/rig.md has its formats."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..files import read_yaml, suggestion
from ..geometry import so3
from ..geometry.poses import square_corners
from ..geometry.so3 import Floats
from ..parameters.definition import as_number
from . import foreign_maps

FORMATS = (1, 2, 3)
KEYS = ("format", "markers")
MARKER_KEYS = ("position", "orientation_xyzw", "size", "sigma", "angle_sigma")
SIGMAS = {"sigma": "metres", "angle_sigma": "radians"}
SIZES = (0.001, 10.0)  # m; a larger number is millimetres or centimetres
PRINTED_SIZE = 0.15  # m; what `so3-observer markers` prints by default


class Marker(NamedTuple):
    position: Floats  # of its centre in the world frame, m
    quat_xyzw: Floats | None = None  # its x is to the right, y up, and z out of its face
    size: float | None = None  # the side of the black square, m
    sigma: float | None = None  # of the position on each axis, m
    angle_sigma: float | None = None  # of the orientation about each axis, rad

    def corners(self) -> tuple[Floats, ...]:
        """Return its four corners in the world frame, or none if the map does not tell."""
        if self.quat_xyzw is None or self.size is None:
            return ()
        return square_corners((self.position, self.quat_xyzw), self.size)


def read_marker_map(path: str | Path) -> dict[int, Marker]:
    name = ""
    try:
        return _read(path)
    except InputError:
        with suppress(InputError):
            name = foreign_maps.recognise(foreign_maps.load(path))
        if not name:
            raise
    raise InputError(
        f"{path} is a map of {name}; convert it: `so3-observer convert-map {path} --out map.yaml`"
    )


def as_json(markers: Mapping[int, Marker]) -> str:
    """Return the `markers` of a map's file as JSON, which is read a hundred times as fast."""
    return json.dumps(
        {
            id_: {key: value for key, value in zip(MARKER_KEYS, marker) if value is not None}
            for id_, marker in markers.items()
        }
    )


def from_json(text: str) -> dict[int, Marker]:
    try:
        return dict(_marker(key, value) for key, value in json.loads(text).items())
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"it is no JSON object of markers: {error}") from None


def _read(path: str | Path) -> dict[int, Marker]:
    document = read_yaml(path)
    try:
        if not isinstance(document, dict):
            raise InputError("expected 'markers:' and under it lines like '7: [1.0, 2.0, 0.5]'")
        for key in document:
            if key not in KEYS:
                hint = suggestion(key, KEYS) or "; markers are indented under 'markers:'"
                raise InputError(f"unknown key {key!r}{hint}")
        if as_number("format", document.get("format", 1)) not in FORMATS:
            raise InputError(f"format {document['format']} is unknown; this version reads 1 to 3")
        entries = document.get("markers")
        if not isinstance(entries, dict) or not entries:
            raise InputError("'markers:' has no lines like '7: [1.0, 2.0, 0.5]' under it")
        markers = dict(_marker(key, value) for key, value in entries.items())
        if len(markers) < len(entries):
            raise InputError("an id is listed twice")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return markers


def format_marker_map(markers: Mapping[int, Marker | None], comment: str = "") -> str:
    """Return a map's text. A marker that is None gets a line that must be filled in."""
    comment = comment or "The centre of each marker in the world frame, in metres."
    has_sigmas = any(item and item[3:] != (None, None) for item in markers.values())
    lines = [f"# {line}".rstrip() for line in comment.splitlines()]
    lines += [f"format: {3 if has_sigmas else 2}", "markers:"]
    for id_, marker in markers.items():
        entries = [f"position: {_list(marker.position) if marker else '[x, y, z]'}"]
        if marker and marker.quat_xyzw is not None:
            entries.append(f"orientation_xyzw: {_list(marker.quat_xyzw)}")
        if marker and marker.size is not None:
            entries.append(f"size: {marker.size:.7g}")
        for name in SIGMAS:
            if marker and (sigma := getattr(marker, name)) is not None:
                entries.append(f"{name}: {sigma:.6f}")
        lines.append(f"  {id_}: {{{', '.join(entries)}}}")
    return "\n".join(lines) + "\n"


def _list(values: Floats) -> str:
    return "[" + ", ".join(f"{round(value, 7) + 0.0:.7f}" for value in values) + "]"


def _marker(key: object, value: object) -> tuple[int, Marker]:
    if not str(key).isdecimal():
        raise InputError(f"a marker's id is a whole number, not {key!r}")
    entries = value if isinstance(value, dict) else {"position": value}
    for name in entries:
        if name not in MARKER_KEYS:
            hint = suggestion(name, MARKER_KEYS) or f"; there are {', '.join(MARKER_KEYS)}"
            raise InputError(f"marker {key} has the unknown key {name!r}{hint}")
    position = _numbers(key, entries.get("position"), "three numbers [x, y, z]", 3)
    quat = size = None
    if "orientation_xyzw" in entries:
        quat = _numbers(key, entries["orientation_xyzw"], "four numbers in orientation_xyzw", 4)
        if not so3.is_unit(quat):
            raise InputError(f"marker {key} needs a unit quaternion, not {list(quat)}")
        quat = so3.normalize(quat)
    if "size" in entries:
        size = as_number(f"the size of marker {key}", entries["size"])
        if not SIZES[0] <= size <= SIZES[1]:
            raise InputError(f"the size of marker {key} is in metres, up to 10, not {size:g}")
    sigmas = {
        name: as_number(f"the {name} of marker {key}", entries[name])
        for name in SIGMAS
        if name in entries
    }
    for name, sigma in sigmas.items():
        if not 0.0 <= sigma <= 1.0:
            raise InputError(
                f"the {name} of marker {key} is in {SIGMAS[name]}, 0 to 1, not {sigma:g}"
            )
    return int(str(key)), Marker(position, quat, size, **sigmas)


def _numbers(key: object, value: object, words: str, count: int) -> tuple[float, ...]:
    if not isinstance(value, list) or len(value) != count:
        raise InputError(f"marker {key} needs {words}, not {value!r:.60}")
    return tuple(as_number(f"each coordinate of marker {key}", item) for item in value)
