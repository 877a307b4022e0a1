"""The readers of raw bytes survive anything. test/nodes holds the layouts against rclpy's own."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from so3_observer.messages import cdr
from so3_observer.messages.records import Directions, Transform

RAY = (0.0, 0.6, 0.8)
LINK = Transform(1, "a", "bc", RAY, (0, 0, 0, 1))
SAMPLES = [
    (cdr.read_imu, cdr.write(1, "imu", *range(37))),
    (cdr.read_transforms, cdr.write_transforms([LINK])),
    (cdr.read_transforms, cdr.write_transforms([LINK, LINK])),
    (
        cdr.read_directions,
        cdr.write_directions(Directions(1, "camera", {7: RAY}, "", {7: [RAY] * 4})),
    ),
]


@pytest.mark.parametrize(("read", "data"), SAMPLES, ids=["imu", "lone tf", "tf", "cloud"])
@given(place=st.integers(0, 400), damage=st.binary(max_size=6))
def test_damaged_bytes_raise_only_what_the_caller_expects(read, data, place, damage):
    with suppress(*cdr.Unexpected):
        assert isinstance(read(data[:place] + damage + data[place + len(damage) :]), (tuple, list))
    with pytest.raises(cdr.Unexpected):
        read(data[: place % (len(data) - 1)])
