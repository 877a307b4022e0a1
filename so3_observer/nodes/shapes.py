"""Shapes for rviz as a MarkerArray. As message objects, a scene would hold up the IMU for 10 ms."""

import struct
from collections.abc import Sequence
from itertools import starmap
from typing import NamedTuple

from geometry_msgs.msg import Point, Pose, Quaternion, Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ..geometry import so3
from ..geometry.so3 import Floats
from ..messages import cdr
from .ports import Output

KNOWN_FIELDS = (
    "header ns id type action pose scale color lifetime frame_locked points colors "
    "texture_resource texture uv_coordinates text mesh_resource mesh_file "
    "mesh_use_embedded_materials"
)
IS_KNOWN = " ".join(Marker.get_fields_and_field_types()) == KNOWN_FIELDS
_STAMP_SIZE = 8
_COUNT, _KIND, _POINT, _COLOUR = map(struct.Struct, ("<I", "<3i", "<3d", "<4f"))
_LOOK = struct.Struct("<10d4f12xI")  # with no lifetime, and not frame-locked
_NOTHING = b"\x01\x00\x00\x00\x00\x00\x00\x00"  # an empty string, padded
_NO_TEXTURE = _NOTHING + bytes(8) + _NOTHING + _NOTHING + bytes(4) + bytes(4)
_NO_MESH = _NOTHING + _NOTHING + bytes(4) + bytes(1)


class Shape(NamedTuple):
    name: str
    id: int
    type: int
    scale: Floats
    colour: Floats  # red, green, blue, opacity
    position: Floats = so3.ZERO
    quat_xyzw: Floats = so3.IDENTITY
    points: Sequence[Floats] = ()
    colours: Sequence[Floats] = ()  # one for each point, or none
    text: str = ""
    action: int = Marker.ADD


def publish_shapes(output: Output, frame: str, shapes: list[Shape]) -> None:
    if IS_KNOWN:
        output.send(as_bytes(frame, shapes))
    else:
        output.publish(as_message(frame, shapes))


def as_bytes(frame: str, shapes: list[Shape]) -> bytes:
    data = bytearray(_COUNT.pack(len(shapes)))
    for shape in shapes:
        data += bytes(-len(data) % 4 + _STAMP_SIZE) + cdr.string(frame) + cdr.string(shape.name)
        data += _KIND.pack(shape.id, shape.type, shape.action)
        numbers = (*shape.position, *shape.quat_xyzw, *shape.scale, *shape.colour)
        data += bytes(-len(data) % 8) + _LOOK.pack(*numbers, len(shape.points))
        if shape.points:
            data += bytes(-len(data) % 8) + b"".join(starmap(_POINT.pack, shape.points))
        data += _COUNT.pack(len(shape.colours)) + b"".join(starmap(_COLOUR.pack, shape.colours))
        data += _NO_TEXTURE + cdr.string(shape.text) + _NO_MESH
    return cdr.ENCAPSULATION + data


def as_message(frame: str, shapes: list[Shape]) -> MarkerArray:
    def made(type_: type, values: Floats, names: str = "xyzw") -> object:
        return type_(**dict(zip(names, map(float, values))))

    return MarkerArray(
        markers=[
            Marker(
                header=Header(frame_id=frame),
                ns=shape.name,
                id=shape.id,
                type=shape.type,
                action=shape.action,
                pose=Pose(
                    position=made(Point, shape.position),
                    orientation=made(Quaternion, shape.quat_xyzw),
                ),
                scale=made(Vector3, shape.scale),
                color=made(ColorRGBA, shape.colour, "rgba"),
                points=[made(Point, point) for point in shape.points],
                colors=[made(ColorRGBA, colour, "rgba") for colour in shape.colours],
                text=shape.text,
            )
            for shape in shapes
        ]
    )
