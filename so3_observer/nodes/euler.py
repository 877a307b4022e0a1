"""Roll, pitch and yaw by tf_transformations, where that works."""

from collections.abc import Callable
from functools import cache
from math import asin, atan2, degrees

from ..geometry import so3
from ..geometry.so3 import Floats


def describe(quat_xyzw: Floats) -> str:
    angles = map(degrees, _converter()(quat_xyzw))
    return "roll {:.1f}, pitch {:.1f}, yaw {:.1f} deg".format(*angles)


@cache
def _converter() -> Callable[[Floats], Floats]:
    try:
        from tf_transformations import euler_from_quaternion

        euler_from_quaternion(so3.IDENTITY)
    except Exception:  # It is missing, or its transforms3d is too old for this NumPy.
        return _from_matrix
    return euler_from_quaternion


def _from_matrix(quat_xyzw: Floats) -> Floats:
    x, y, z = so3.matrix(quat_xyzw)
    return atan2(z[1], z[2]), -asin(min(max(z[0], -1.0), 1.0)), atan2(y[0], x[0])
