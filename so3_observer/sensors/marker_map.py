"""The YAML file of fixed markers: `markers:` and under it `id: [x, y, z]` in metres."""

from pathlib import Path

from ..errors import InputError
from ..files import read_yaml, suggestion
from ..geometry.so3 import Vector
from ..parameters.definition import as_number

FORMAT = 1
KEYS = ("format", "markers")


def read_marker_map(path: str | Path) -> dict[int, Vector]:
    """Return each marker's centre in the world frame."""
    document = read_yaml(path)
    try:
        if not isinstance(document, dict):
            raise InputError("expected 'markers:' and under it lines like '7: [1.0, 2.0, 0.5]'")
        for key in document:
            if key not in KEYS:
                hint = suggestion(key, KEYS) or "; markers are indented under 'markers:'"
                raise InputError(f"unknown key {key!r}{hint}")
        if as_number("format", document.get("format", FORMAT)) != FORMAT:
            raise InputError(f"format {document['format']} is unknown; this version reads {FORMAT}")
        entries = document.get("markers")
        if not isinstance(entries, dict) or not entries:
            raise InputError("'markers:' has no lines like '7: [1.0, 2.0, 0.5]' under it")
        markers = dict(_marker(key, value) for key, value in entries.items())
        if len(markers) < len(entries):
            raise InputError("an id is listed twice")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return markers


def format_marker_map(markers: dict[int, Vector | None]) -> str:
    """Return a map's text. A marker with no position gets a line that must be filled in."""
    lines = ["# The centre of each marker in the world frame, in metres.", f"format: {FORMAT}"]
    lines.append("markers:")
    for id_, position in markers.items():
        lines.append(f"  {id_}: {list(position) if position else '[x, y, z]'}")
    return "\n".join(lines) + "\n"


def _marker(key: object, value: object) -> tuple[int, Vector]:
    if not str(key).isdecimal():
        raise InputError(f"a marker's id is a whole number, not {key!r}")
    if not isinstance(value, list) or len(value) != 3:
        raise InputError(f"marker {key} needs three numbers [x, y, z], not {value!r:.60}")
    x, y, z = (as_number(f"each coordinate of marker {key}", item) for item in value)
    return int(str(key)), (x, y, z)
