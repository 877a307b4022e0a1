"""Directions as the points of a PointCloud2: `line_of_sight` and `reference_directions`."""

import struct
from functools import lru_cache
from itertools import chain, compress
from math import hypot, inf, isfinite, nan
from operator import itemgetter
from typing import Any, NamedTuple

from ..errors import InputError
from ..geometry.so3 import Floats, Vector
from .records import MAX_MARKERS, Directions, read_stamp

FLOAT32, UINT32 = 7, 6  # PointField's codes
REQUIRED = ("x", "y", "z", "id")
CORNERS = tuple(f"{axis}{corner}" for corner in range(4) for axis in "xyz")
ROWS = tuple(f"row{corner}" for corner in range(4))
EXTRAS = ("baseline", "range", "camera")
_NO_CORNERS = (nan,) * 12

Field = tuple[str, int, int]
"""(name, offset, PointField's code of its type)"""


class Cloud(NamedTuple):
    fields: tuple[Field, ...]
    width: int
    point_step: int
    data: bytes
    height: int = 1
    row_step: int = 0
    is_bigendian: bool = False


def read_directions(message: Any) -> Directions:
    """Read a PointCloud2 by field name. What cannot be used is left out and named in `faults`."""
    return read_cloud(as_cloud(message), read_stamp(message.header), message.header.frame_id)


def as_cloud(message: Any) -> Cloud:
    fields = tuple((field.name, field.offset, field.datatype) for field in message.fields)
    layout = (message.height, message.row_step, bool(message.is_bigendian))
    return Cloud(fields, message.width, message.point_step, message.data, *layout)


def read_cloud(cloud: Cloud, stamp_ns: int, frame: str) -> Directions:
    if not (cloud.width and cloud.height):
        return Directions(stamp_ns, frame, {})
    try:
        points, (has_corners, rows_at, baseline_at, range_at, camera_at) = _points(cloud)
    except InputError as error:
        return Directions(stamp_ns, frame, {}, str(error))
    vectors: dict[int, Vector] = {}
    corners: dict[int, Any] = {}
    ranges: dict[int, float] = {}
    rows: dict[int, Floats] = {}
    repeated, faults = set(), ""
    for point in points:
        x, y, z, id_ = point[:4]
        length = hypot(x, y, z)
        if not (1e-9 < length < 1e9 and 0 <= id_ < 2**32):
            faults = f"the direction of marker {id_} is zero or not finite, or the id is invalid"
            continue
        id_ = int(id_)
        if id_ in vectors:
            repeated.add(id_)
            faults = f"marker {id_} is there twice, so neither is used"
        vectors[id_] = (x / length, y / length, z / length)
        if has_corners and (rays := _unit_corners(point)):
            corners[id_] = rays
        if (
            rows_at
            and max(map(abs, four := point[rows_at : rows_at + 4])) <= 1.0
            and isfinite(sum(four))
        ):
            rows[id_] = four
        if range_at and 0.0 < point[range_at] < inf:
            ranges[id_] = point[range_at]
    for id_ in repeated:
        del vectors[id_]
    first = points[0]
    baseline = first[baseline_at] if baseline_at and isfinite(first[baseline_at]) else 0.0
    camera = int(first[camera_at]) if camera_at and isfinite(first[camera_at]) else 0
    return Directions(stamp_ns, frame, vectors, faults, corners, baseline, ranges, camera, rows)


def pack_directions(directions: Directions) -> Cloud:
    """Return a cloud with the four required fields, and the others that have values."""
    corners, ranges = directions.corners, directions.ranges
    has = (
        bool(corners),
        bool(directions.rows),
        bool(directions.baseline),
        bool(ranges),
        bool(directions.camera),
    )
    fields, layout = _packing(*has)
    rows, has_extras = [], has[2:]
    for id_, ray in directions.vectors.items():
        row = [*ray, id_]
        if corners:
            row += chain(*corners[id_]) if id_ in corners else _NO_CORNERS
        if directions.rows:
            row += directions.rows.get(id_, _NO_CORNERS[:4])
        extras = (directions.baseline, ranges.get(id_, nan), directions.camera)
        rows.append(layout.pack(*row, *compress(extras, has_extras)))
    return Cloud(fields, len(rows), layout.size, b"".join(rows), 1, layout.size * len(rows))


@lru_cache
def _packing(corners: bool, rows: bool, *extras: bool) -> tuple[tuple[Field, ...], struct.Struct]:
    names = [
        *REQUIRED,
        *CORNERS * corners,
        *ROWS * rows,
        *(name for name, on in zip(EXTRAS, extras) if on),
    ]
    fields = tuple(
        (name, 4 * index, UINT32 if name == "id" else FLOAT32) for index, name in enumerate(names)
    )
    return fields, struct.Struct("<fffI" + "f" * (len(names) - 4))


def _unit_corners(point: Floats) -> list[Vector] | None:
    rays = []
    for start in (4, 7, 10, 13):
        x, y, z = point[start : start + 3]
        length = hypot(x, y, z)
        if not 1e-9 < length < 1e9:
            return None
        rays.append((x / length, y / length, z / length))
    return rays


def _points(cloud: Cloud) -> tuple[list[tuple[Any, ...]], tuple[int, ...]]:
    fields, width, step, data, height, row_step, big_endian = cloud
    if width * height > MAX_MARKERS:
        raise InputError(f"it has {width * height} points; the limit is {MAX_MARKERS} markers")
    layout, in_order, places = _layout(fields, big_endian)
    if step == layout.size and height == 1 and len(data) == width * step:  # as we write them
        return list(map(in_order, layout.iter_unpack(bytes(data)))), places
    row_step = max(row_step, width * step)
    if step < layout.size or len(data) < (height - 1) * row_step + width * step:
        raise InputError("its data is shorter than its size and fields say")
    data = bytes(data)
    points = [
        in_order(layout.unpack_from(data, start))
        for row in range(0, height * row_step, row_step)
        for start in range(row, row + width * step, step)
    ]
    return points, places


@lru_cache(maxsize=8)
def _layout(
    fields: tuple[Field, ...], big_endian: bool
) -> tuple[struct.Struct, Any, tuple[int, ...]]:
    """Return how to unpack a point and order its values, and where the optional ones are."""
    present = [name for name, _, _ in fields]
    if any(present.count(name) != 1 for name in REQUIRED):
        raise InputError(f"it needs the fields x, y, z and id, and has {present}")
    has_corners = all(name in present for name in CORNERS)
    has_rows = all(name in present for name in ROWS)
    wanted = [
        *REQUIRED,
        *CORNERS * has_corners,
        *ROWS * has_rows,
        *(name for name in EXTRAS if name in present),
    ]
    found = sorted((offset, name, code) for name, offset, code in fields if name in wanted)
    text = ">" if big_endian else "<"
    for offset, name, code in found:
        padding = offset - struct.calcsize(text)
        if padding < 0 or not 1 <= code <= 8:
            raise InputError(f"its field {name} overlaps another or has an unknown type")
        text += f"{padding}x{'bBhHiIfd'[code - 1]}"
    names = [name for _, name, _ in found]
    places = (
        has_corners,
        *(wanted.index(name) if name in wanted else 0 for name in (ROWS[0], *EXTRAS)),
    )
    return struct.Struct(text), itemgetter(*map(names.index, wanted)), places
