"""Other tools' marker maps, each turned into our markers: centred, x right, y up, z out."""

import json
import re
from collections.abc import Callable, Iterator
from math import radians
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..files import read_text, read_yaml
from ..geometry import poses, so3
from ..geometry.poses import Pose
from ..parameters.definition import as_number

HALF_TURN = (0.0, 0.0, 1.0, 0.0)  # OpenCV reads AprilTags turned by this from AprilTag's pictures
FROM_WPILIB = (0.5, 0.5, 0.5, 0.5)  # our axes in a tag whose x is out, y right and z up
MAX_TAGS = 4096


class Tag(NamedTuple):
    id: Any
    pose: Pose | None  # with our axes, but upright as the tool prints it
    size: float | None  # m


class Format(NamedTuple):
    read: Callable[[Any], Iterator[Tag]]
    is_april: bool  # whether its tags are printed from AprilTag's own pictures
    settings: str  # what its markers need of us


def load(path: str | Path) -> Any:
    """Return a file's document, or for a table its rows of words."""
    text = read_text(path).strip()
    if re.search(r"^[^#\n]*:", text, re.M) is None:
        lines = (line.partition("#")[0].replace(",", " ").split() for line in text.splitlines())
        return [words for words in lines if words]
    if text.startswith("{"):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            pass  # YAML's own errors name the line.
    return read_yaml(path)


def recognise(document: Any) -> str:
    """Return the name of a document's format, or nothing."""
    if isinstance(document, list):
        widths = {len(row) if isinstance(row, list) else 0 for row in document}
        if widths and min(widths) >= 9:
            return "fiducial_slam"
        return "clover" if widths and min(widths) >= 5 and max(widths) <= 8 else ""
    keys = {
        "tags": "wpilib",
        "fiducials": "limelight",
        "bodies": "tagslam",
        "tag_bundles": "apriltag_ros",
        "tagCols": "kalibr",
    }
    is_map = isinstance(document, dict)
    return next((name for key, name in keys.items() if is_map and key in document), "")


def read_tags(document: Any, name: str) -> list[Tag]:
    """Return the tags with our axes, as OpenCV reads them."""
    form = FORMATS[name]
    try:
        tags = list(form.read(document))
    except KeyError as error:
        raise InputError(f"as a map of {name} it lacks the entry {error!s:.60}") from None
    except (IndexError, TypeError, AttributeError, ValueError) as error:
        reason = error if isinstance(error, InputError) else "an entry is missing or malformed"
        raise InputError(f"it is no map of {name}: {reason}") from None
    turn = (so3.ZERO, HALF_TURN if form.is_april else so3.IDENTITY)
    return [tag._replace(pose=tag.pose and poses.compose(tag.pose, turn)) for tag in tags]


def _wpilib(document: Any) -> Iterator[Tag]:
    for tag in document["tags"]:
        quat = _quat(_numbers(tag["pose"]["rotation"]["quaternion"], "XYZW"))
        position = _numbers(tag["pose"]["translation"], "xyz")
        yield Tag(tag["ID"], (position, so3.multiply(quat, FROM_WPILIB)), None)


def _limelight(document: Any) -> Iterator[Tag]:
    for tag in document["fiducials"]:
        values = _numbers(tag["transform"], range(16))
        if (pose := poses.from_matrix([values[n : n + 4] for n in (0, 4, 8)])) is None:
            raise InputError(f"the transform of tag {tag['id']!r:.20} holds no rotation")
        size = 1e-3 * as_number("size", tag["size"])
        yield Tag(tag["id"], (pose[0], so3.multiply(pose[1], FROM_WPILIB)), size)


def _tagslam(document: Any) -> Iterator[Tag]:
    def pose_of(item: Any) -> Pose | None:
        if "pose" not in item:
            return None
        position, turn = (_numbers(item["pose"][key], "xyz") for key in ("position", "rotation"))
        return position, so3.exp(turn)

    for entry in document["bodies"]:
        for body in entry.values():
            frame = pose_of(body) if body.get("is_static") else None
            for tag in body.get("tags") or ():
                pose, size = pose_of(tag), tag.get("size", body.get("default_tag_size"))
                placed = poses.compose(frame, pose) if frame and pose else None
                yield Tag(tag["id"], placed, size and as_number("size", size))


def _fiducial_slam(rows: Any) -> Iterator[Tag]:
    for row in rows:
        x, y, z, roll, pitch, yaw = _numbers(row, range(1, 7))
        yield Tag(row[0], ((x, y, z), _euler(*map(radians, (yaw, pitch, roll)))), None)


def _clover(rows: Any) -> Iterator[Tag]:
    for row in rows:  # The angles may be left out.
        size, x, y, z, *angles = _numbers([*row, 0, 0, 0][: 8 if len(row) > 4 else 0], range(1, 8))
        yield Tag(row[0], ((x, y, z), _euler(*angles)), size)


def _apriltag_ros(document: Any) -> Iterator[Tag]:
    if len(bundles := document["tag_bundles"]) != 1:
        raise InputError(f"it has {len(bundles)} bundles, each in a frame of its own; keep one")
    for tag in bundles[0]["layout"]:
        values = dict.fromkeys(("x", "y", "z", "qx", "qy", "qz"), 0.0) | {"qw": 1.0} | tag
        quat = _quat(_numbers(values, ("qx", "qy", "qz", "qw")))
        yield Tag(tag["id"], (_numbers(values, "xyz"), quat), as_number("size", tag["size"]))


def _kalibr(document: Any) -> Iterator[Tag]:
    columns, rows, size, gap = _numbers(document, ("tagCols", "tagRows", "tagSize", "tagSpacing"))
    if not (columns % 1 == rows % 1 == 0 and min(columns, rows) > 0 and columns * rows <= MAX_TAGS):
        raise InputError(f"a grid has whole columns and rows, and at most {MAX_TAGS} tags")
    for id_ in range(int(columns * rows)):
        y, x = (size * (0.5 + index * (1.0 + gap)) for index in divmod(id_, int(columns)))
        yield Tag(id_, ((x, y, 0.0), so3.IDENTITY), size)


_APRIL = "dictionary:=DICT_APRILTAG_36h11"
FORMATS = {
    "wpilib": Format(_wpilib, True, _APRIL),
    "limelight": Format(_limelight, True, _APRIL),
    "tagslam": Format(_tagslam, True, _APRIL),
    "fiducial_slam": Format(_fiducial_slam, False, "dictionary:=DICT_5X5_1000"),
    "clover": Format(_clover, False, "dictionary:=DICT_4X4_250"),
    "apriltag_ros": Format(_apriltag_ros, True, _APRIL),
    "kalibr": Format(_kalibr, True, f"{_APRIL} border_bits:=2"),
}


def _numbers(item: Any, keys: Any) -> tuple[float, ...]:
    return tuple(
        as_number(str(key) if str(key).isalpha() else "a value", item[key]) for key in keys
    )


def _quat(values: so3.Floats) -> so3.Floats:
    if not so3.is_unit(values):
        raise InputError(f"{list(values)} is no unit quaternion")
    return so3.normalize(values)


def _euler(yaw: float, pitch: float, roll: float) -> so3.Floats:
    tilt = so3.multiply(so3.exp((0.0, pitch, 0.0)), so3.exp((roll, 0.0, 0.0)))
    return so3.multiply(so3.exp((0.0, 0.0, yaw)), tilt)
