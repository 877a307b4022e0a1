"""Roll, pitch and yaw by tf_transformations, or by transforms3d, which it wraps."""

from math import degrees

from ..geometry.so3 import Floats

try:
    from tf_transformations import euler_from_quaternion
except (ImportError, AttributeError):  # It is missing, or too old for this NumPy.

    def euler_from_quaternion(quat_xyzw: Floats) -> Floats:
        from transforms3d.euler import quat2euler

        return quat2euler((quat_xyzw[3], *quat_xyzw[:3]))


def describe(quat_xyzw: Floats) -> str:
    angles = map(degrees, euler_from_quaternion(quat_xyzw))
    return "roll {:.1f}, pitch {:.1f}, yaw {:.1f} deg".format(*angles)
