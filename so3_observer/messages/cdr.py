"""The fast topics straight from and to their bytes, since message objects cost ten times as much.

The bytes are plain CDR: four of encapsulation, then each field aligned to its own size. A reader
raises `Unexpected` for anything else, and its caller falls back to the ordinary deserialiser.
"""

import struct
from collections.abc import Callable, Sequence
from functools import lru_cache

from ..geometry.so3 import Floats
from .clouds import Cloud, Field, pack_directions, read_cloud
from .records import (
    SECOND,
    Directions,
    ImuSample,
    StampedVector,
    Transform,
    new_sample,
    new_transform,
    new_vector,
)

LITTLE_ENDIAN = b"\x00\x01"
MAX_PADDING = 8  # bytes after the last field; a DDS may round the length up

_STAMP = struct.Struct("<iII")  # and the length of the frame id that follows it
_COUNT = struct.Struct("<I")
_TWO, _THREE, _SEVEN = (struct.Struct(text) for text in ("<II", "<3d", "<7d"))
_covariances = lru_cache(maxsize=4)(struct.Struct("<18d").unpack)  # They seldom change.
_FIELD, _STEPS = struct.Struct("<IB3xI"), struct.Struct("<?3xIII")
_TIME = struct.Struct("<iI")
ENCAPSULATION = LITTLE_ENDIAN + b"\x00\x00"
_ONE_TRANSFORM = ENCAPSULATION + _COUNT.pack(1)

Unexpected = (struct.error, ValueError)


def read_imu(data: bytes, arrival_ns: int = 0) -> ImuSample:
    unpack = _imu_layout(data[:2], data[12:16], len(data))
    seconds, rest, name, x, y, z, of_gyro, a, b, c, of_force = unpack(data)
    stamp_ns, frame = seconds * SECOND + rest, name.decode()
    covariances = _covariances(of_gyro + of_force)
    no_gyro, no_force = covariances[0] == -1.0, covariances[9] == -1.0
    return new_sample(
        (stamp_ns, frame, (x, y, z), (a, b, c), no_gyro, no_force, arrival_ns, covariances)
    )


def read_vector(data: bytes) -> StampedVector:
    """Read a Vector3Stamped, or anything that starts like one: a MagneticField, a pose."""
    stamp_ns, frame, at = _header(data)
    return new_vector((stamp_ns, frame, _THREE.unpack_from(data, at + (4 - at) % 8)))


def read_pose(data: bytes) -> Transform:
    """Read a PoseWithCovarianceStamped, less its covariance."""
    stamp_ns, frame, at = _header(data)
    pose = _SEVEN.unpack_from(data, at + (4 - at) % 8)
    return new_transform((stamp_ns, frame, "", pose[:3], pose[3:]))


def read_child(data: bytes) -> tuple[int, str, int]:
    """Read a header and a child frame; return the stamp, that frame and where float64 follow."""
    stamp_ns, _, at = _header(data)
    child, at = _text(data, at)
    return stamp_ns, child, at + (4 - at) % 8


def read_transforms(data: bytes) -> list[Transform]:
    # Most messages hold one transform, and the same few frames come again and again.
    if data.startswith(_ONE_TRANSFORM) and (names := _two_names(data[16:-56])):
        seconds, rest = _TIME.unpack_from(data, 8)
        pose = _SEVEN.unpack_from(data, len(data) - 56)
        return [new_transform((seconds * SECOND + rest, names[0], names[1], pose[:3], pose[3:]))]
    transforms, at = [], 8
    for _ in range(_COUNT.unpack_from(data, 4)[0]):
        stamp_ns, parent, at = _header(data, at)
        child, at = _text(data, at)
        at += (4 - at) % 8
        x, y, z, qx, qy, qz, qw = _SEVEN.unpack_from(data, at)
        transforms.append(new_transform((stamp_ns, parent, child, (x, y, z), (qx, qy, qz, qw))))
        at += _SEVEN.size
    _require_end(len(data), at)
    return transforms


def read_directions(data: bytes) -> Directions:
    stamp_ns, frame, at = _header(data)
    at += -at % 4
    height, width = _TWO.unpack_from(data, at)
    fields, at = _fields(data, at + 8)
    big_endian, point_step, row_step, size = _STEPS.unpack_from(data, at)
    at += _STEPS.size
    _require_end(len(data), at + size + 1)
    cloud = Cloud(fields, width, point_step, data[at : at + size], height, row_step, big_endian)
    return read_cloud(cloud, stamp_ns, frame)


def write(stamp_ns: int, frame: str, *values: float, child: str | None = None) -> bytes:
    """Return any message that is a header, perhaps a child frame, and then float64 alone."""
    return start(stamp_ns) + frames(frame, child) + doubles(len(values))(*values)


def start(stamp_ns: int) -> bytes:
    """Return the first of `write`'s three parts, which several messages may share."""
    return ENCAPSULATION + _stamp(stamp_ns)


@lru_cache(maxsize=64)
def frames(frame: str, child: str | None = None) -> bytes:
    return _names(8, frame, child)


@lru_cache(maxsize=64)
def doubles(count: int) -> Callable[..., bytes]:
    return struct.Struct(f"<{count}d").pack


def write_transforms(transforms: Sequence[tuple[int, str, str, Floats, Floats]]) -> bytes:
    data = ENCAPSULATION + _COUNT.pack(len(transforms))
    for stamp_ns, parent, child, translation, quat in transforms:
        names = _names((len(data) + 4) % 8, parent, child)
        data += _stamp(stamp_ns) + names + _SEVEN.pack(*translation, *quat)
    return data


def write_directions(directions: Directions) -> bytes:
    cloud = pack_directions(directions)
    return b"".join(
        (
            ENCAPSULATION,
            _stamp(directions.stamp_ns),
            string(directions.frame),
            _TWO.pack(1, cloud.width),
            _packed_fields(cloud.fields),
            _STEPS.pack(False, cloud.point_step, cloud.row_step, len(cloud.data)),
            cloud.data,
            b"\x01",
        )
    )


def split_stamp(stamp_ns: int) -> tuple[int, int]:
    """Return seconds and nanoseconds, held within what a ROS time can say."""
    seconds, rest = divmod(stamp_ns, SECOND)
    return (
        seconds if -(2**31) <= seconds < 2**31 else 2**31 - 1 if seconds > 0 else -(2**31)
    ), rest


@lru_cache(maxsize=16)
def _imu_layout(encapsulation: bytes, name_length: bytes, size: int) -> Callable[[bytes], tuple]:
    """Return what unpacks the stamp, the frame id, and the rate and force with covariances."""
    (length,) = _COUNT.unpack(name_length)
    if encapsulation != LITTLE_ENDIAN or not 0 < length < size:
        raise ValueError("not little-endian CDR")
    skipped = 1 + (4 - length) % 8 + 13 * 8  # the name's end, padding, and the orientation
    layout = struct.Struct(f"<4xiI4x{length - 1}s{skipped}x3d72s3d72s")
    _require_end(size, layout.size)
    return layout.unpack_from


@lru_cache(maxsize=64)
def _two_names(data: bytes) -> tuple[str, str] | None:
    """Read what lies between a transform's stamp and its pose; None if it is not just that."""
    parent, at = _text(data, 0)
    child, at = _text(data, at)
    return (parent, child) if at + (4 - at) % 8 == len(data) else None


def _header(data: bytes, at: int = 4) -> tuple[int, str, int]:
    seconds, rest, length = _STAMP.unpack_from(data, at)
    end = at + 12 + length
    if not (data.startswith(LITTLE_ENDIAN) and length and end <= len(data)):
        raise ValueError("not little-endian CDR")
    return seconds * SECOND + rest, data[at + 12 : end - 1].decode(), end


def _text(data: bytes, at: int) -> tuple[str, int]:
    at += -at % 4
    end = at + 4 + _COUNT.unpack_from(data, at)[0]
    return data[at + 4 : end - 1].decode(), end


_last_fields: list[tuple[bytes, tuple[Field, ...]]] = []


def _fields(data: bytes, first: int) -> tuple[tuple[Field, ...], int]:
    """A topic's fields are the same in every message, so the last few are remembered."""
    for known, remembered in _last_fields:
        if data.startswith(known, first):
            return remembered, first + len(known)
    fields, at = [], first + 4
    for _ in range(_COUNT.unpack_from(data, first)[0]):
        name, at = _text(data, at)
        at += -at % 4
        offset, code, _ = _FIELD.unpack_from(data, at)
        fields.append((name, offset, code))
        at += _FIELD.size
    _last_fields[:] = [(bytes(data[first:at]), tuple(fields)), *_last_fields[:3]]
    return tuple(fields), at


def _require_end(size: int, at: int) -> None:
    if not 0 <= size - at < MAX_PADDING:
        raise ValueError("not the expected layout")


def _stamp(stamp_ns: int) -> bytes:
    return _TIME.pack(*split_stamp(stamp_ns))


@lru_cache(maxsize=256)
def string(text: str) -> bytes:
    """Return a string and the padding for a following uint32."""
    encoded = text.encode() + b"\x00"
    return _COUNT.pack(len(encoded)) + encoded + bytes(-len(encoded) % 4)


@lru_cache(maxsize=64)
def _names(offset: int, frame: str, child: str | None) -> bytes:
    """Return one or two strings that start at `offset`, and the padding for a following float64."""
    data = string(frame) + (b"" if child is None else string(child))
    return data + bytes(-(offset + len(data)) % 8)


@lru_cache(maxsize=16)
def _packed_fields(fields: tuple[Field, ...]) -> bytes:
    packed = (string(name) + _FIELD.pack(offset, code, 1) for name, offset, code in fields)
    return _COUNT.pack(len(fields)) + b"".join(packed)
