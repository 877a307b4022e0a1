"""Every fixed layout against rclpy's own serialisation, with names of any length."""

import struct

import pytest
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped, Vector3Stamped
from hypothesis import given
from hypothesis import strategies as st
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Imu, MagneticField, PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from so3_observer.messages import cdr, clouds, records
from so3_observer.messages.records import Directions, Transform
from so3_observer.nodes import shapes
from so3_observer.nodes.ports import Input
from so3_observer.nodes.simulator_node import BUILDER
from so3_observer.simulation.sensors import LINE_OF_SIGHT, TF, Event

NAMES = st.text(st.characters(min_codepoint=1, max_codepoint=0x2FFF), max_size=20)
STAMPS = st.integers(-(10**18), 2 * 10**18)


def numbers(count, **options):
    return st.tuples(*[st.floats(allow_nan=False, **options)] * count)


def doubles(message):
    """Return all float64 of a message, in the order of its definition."""
    found = []
    for name in message.get_fields_and_field_types():
        value = getattr(message, name)
        if hasattr(value, "get_fields_and_field_types"):
            found += doubles(value)
        elif not isinstance(value, (int, str)):
            found += [value] if isinstance(value, float) else list(value)
    return found


@pytest.mark.parametrize(
    ("type_", "count"),
    [
        (QuaternionStamped, 4),
        (Vector3Stamped, 3),
        (MagneticField, 12),
        (Imu, 37),
        (PoseWithCovarianceStamped, 43),
        (Odometry, 85),
    ],
)
@given(stamp_ns=STAMPS, frame=NAMES, child=NAMES, data=st.data())
def test_a_header_and_numbers(type_, count, stamp_ns, frame, child, data):
    values = data.draw(numbers(count))
    message = deserialize_message(
        cdr.write(stamp_ns, frame, *values, child=child if type_ is Odometry else None), type_
    )
    assert (records.read_stamp(message.header), message.header.frame_id) == (stamp_ns, frame)
    assert doubles(message) == list(values) and getattr(message, "child_frame_id", child) == child
    theirs = serialize_message(message)
    if type_ is Imu:
        assert cdr.read_imu(theirs) == records.read_imu(message)
    elif type_ in (Vector3Stamped, MagneticField):
        assert cdr.read_vector(theirs) == records.read_vector(message)
    elif type_ is PoseWithCovarianceStamped:
        assert cdr.read_pose(theirs) == (stamp_ns, frame, "", values[:3], values[3:7])


@given(st.lists(st.builds(Transform, STAMPS, NAMES, NAMES, numbers(3), numbers(4)), max_size=4))
def test_transforms(transforms):
    message = BUILDER.build(Event(0, TF, transforms))
    assert cdr.read_transforms(serialize_message(message)) == transforms
    assert deserialize_message(cdr.write_transforms(transforms), TFMessage) == message


RAYS = numbers(3, min_value=0.125, max_value=1.0, width=32)


@given(
    STAMPS,
    NAMES,
    st.dictionaries(st.integers(0, 2**32 - 1), RAYS, max_size=5),
    st.lists(RAYS, min_size=4, max_size=4),
    st.booleans(),
)
def test_directions(stamp_ns, frame, vectors, corners, extras):
    seen = Directions(
        stamp_ns,
        frame,
        vectors,
        "",
        dict.fromkeys(list(vectors)[::2], corners),
        0.125 * extras,
        {},
        77 * extras,
    )
    message = BUILDER.build(Event(0, LINE_OF_SIGHT, seen))
    assert deserialize_message(cdr.write_directions(seen), PointCloud2) == message
    assert cdr.read_directions(serialize_message(message)) == clouds.read_directions(message)


COLOURS, POINTS = numbers(4, min_value=0.0, max_value=1.0, width=32), numbers(3)


@given(
    NAMES,
    st.lists(
        st.builds(
            shapes.Shape,
            NAMES,
            st.integers(0, 999),
            st.integers(0, 11),
            POINTS,
            COLOURS,
            POINTS,
            numbers(4),
            st.lists(POINTS, max_size=3),
            st.lists(COLOURS, max_size=3),
            NAMES,
            st.just(2),
        ),
        max_size=3,
    ),
)
def test_shapes(frame, items):
    assert shapes.IS_KNOWN
    assert deserialize_message(shapes.as_bytes(frame, items), MarkerArray) == shapes.as_message(
        frame, items
    )


def test_big_endian_bytes_take_the_ordinary_path(probe):
    vector, heard = (1.5, -2.25, 1e-300), []
    data = bytes(4) + struct.pack(">iII4s3d", 5, 6, 4, b"imu", *vector)
    with pytest.raises(cdr.Unexpected):
        cdr.read_vector(data)
    listener = rclpy.create_node("listener")
    port = Input(listener.create_subscription(Vector3Stamped, "vector", print, 1), heard.append)
    probe.publisher("vector", Vector3Stamped, 1).publish(data)
    probe.until(lambda: port.catch_up(2**63, 0) or heard)
    listener.destroy_node()
    assert heard == [(5_000_000_006, "imu", vector)]
