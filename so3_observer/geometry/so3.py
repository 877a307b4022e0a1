"""Rotations as unit quaternions (x, y, z, w) in plain floats.

The observer takes thousands of steps a second on three-element vectors, where NumPy's call
overhead is ten times the arithmetic. `batch` has the array forms.
"""

from collections.abc import Sequence
from math import asin, atan2, cos, hypot, sin, sqrt, tan

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
Floats = Sequence[float]

IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)
ZERO: Vector = (0.0, 0.0, 0.0)
DOWN: Vector = (0.0, 0.0, -1.0)
GRAVITY = 9.80665  # m/s^2
UP_FORCE: Vector = (0.0, 0.0, GRAVITY)  # what an accelerometer reads at rest, world frame


def multiply(left: Floats, right: Floats) -> Quaternion:
    """Return the rotation `right` followed by `left`: R_a_c = R_a_b R_b_c."""
    ax, ay, az, aw = left
    bx, by, bz, bw = right
    return (
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
        aw * bw - ax * bx - ay * by - az * bz,
    )


def inverse(quat_xyzw: Floats) -> Quaternion:
    x, y, z, w = quat_xyzw
    return (-x, -y, -z, w)


def normalize(quat_xyzw: Floats) -> Quaternion:
    x, y, z, w = quat_xyzw
    scale = 1.0 / sqrt(x * x + y * y + z * z + w * w)
    return (x * scale, y * scale, z * scale, w * scale)


def is_unit(quat_xyzw: Floats) -> bool:
    """Return whether a quaternion is as near unit length as one typed with two digits."""
    return 0.9 < sum(value * value for value in quat_xyzw) < 1.1


def rotate(quat_xyzw: Floats, vector: Floats) -> Vector:
    """Return R v."""
    x, y, z, w = quat_xyzw
    vx, vy, vz = vector
    tx = 2.0 * (y * vz - z * vy)
    ty = 2.0 * (z * vx - x * vz)
    tz = 2.0 * (x * vy - y * vx)
    return (
        vx + w * tx + y * tz - z * ty,
        vy + w * ty + z * tx - x * tz,
        vz + w * tz + x * ty - y * tx,
    )


def exp(rotation_vector: Floats) -> Quaternion:
    """Return the rotation about a vector by its length in radians."""
    x, y, z = rotation_vector
    angle = sqrt(x * x + y * y + z * z)
    # sin(a/2)/a is 0/0 at zero, and equals 1/2 to rounding below 1e-8.
    scale = sin(0.5 * angle) / angle if angle > 1e-8 else 0.5
    return (x * scale, y * scale, z * scale, cos(0.5 * angle))


def turned(quat_xyzw: Floats, x: float, y: float, z: float) -> Quaternion:
    """Return R exp(v) at unit length. This is the innermost step, so it is written out."""
    ax, ay, az, aw = quat_xyzw
    square = x * x + y * y + z * z
    # tan(a/2)/a stands for the sine and the cosine, since the result is normalised. Its series
    # is exact to rounding below 0.01 rad.
    if square < 1e-4:
        scale = 0.5 + square * (1.0 / 24.0 + square / 240.0)
    else:
        angle = sqrt(square)
        scale = tan(0.5 * angle) / angle
    x, y, z = x * scale, y * scale, z * scale
    qx = ax + aw * x + ay * z - az * y
    qy = ay + aw * y + az * x - ax * z
    qz = az + aw * z + ax * y - ay * x
    qw = aw - ax * x - ay * y - az * z
    scale = 1.0 / sqrt(qx * qx + qy * qy + qz * qz + qw * qw)
    return (qx * scale, qy * scale, qz * scale, qw * scale)


def log(quat_xyzw: Floats) -> Vector:
    """Return the rotation vector, of length at most pi."""
    x, y, z, w = quat_xyzw
    sine = sqrt(x * x + y * y + z * z)
    # atan2 keeps full precision near 0 and pi, where acos and asin lose half of the digits.
    scale = 2.0 * atan2(sine, abs(w)) / sine if sine > 1e-12 else 2.0
    if w < 0.0:
        scale = -scale
    return (x * scale, y * scale, z * scale)


def slerp(start: Floats, end: Floats, fraction: float) -> Quaternion:
    """Interpolate along the shorter arc."""
    ax, ay, az, aw = start
    bx, by, bz, bw = end
    if ax * bx + ay * by + az * bz + aw * bw < 0.0:
        bx, by, bz, bw = -bx, -by, -bz, -bw
    arc = 2.0 * asin(0.5 * hypot(bx - ax, by - ay, bz - az, bw - aw))
    a, b = 1.0 - fraction, fraction
    if arc > 1e-8:  # Below that, each sine equals its angle to rounding.
        a, b = sin(a * arc) / sin(arc), sin(b * arc) / sin(arc)
    return (a * ax + b * bx, a * ay + b * by, a * az + b * bz, a * aw + b * bw)


def distance(first: Floats, second: Floats) -> float:
    """Return the angle between two attitudes in radians."""
    return norm(log(multiply(inverse(first), second)))


def matrix(quat_xyzw: Floats) -> tuple[Vector, Vector, Vector]:
    """Return the rows of R."""
    x, y, z, w = quat_xyzw
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - z * w), 2.0 * (x * z + y * w)),
        (2.0 * (x * y + z * w), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - x * w)),
        (2.0 * (x * z - y * w), 2.0 * (y * z + x * w), 1.0 - 2.0 * (x * x + y * y)),
    )


def from_matrix(rows: Sequence[Floats]) -> Quaternion:
    """Return the quaternion of a rotation matrix."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rows
    # Each row is the quaternion times one of its components; the longest is the most exact.
    multiples = [
        (1.0 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
        (xy + yx, 1.0 - xx + yy - zz, yz + zy, xz - zx),
        (xz + zx, yz + zy, 1.0 - xx - yy + zz, yx - xy),
        (zy - yz, xz - zx, yx - xy, 1.0 + xx + yy + zz),
    ]
    squares = [row[index] for index, row in enumerate(multiples)]
    return normalize(list(map(float, multiples[squares.index(max(squares))])))


def between(source: Floats, target: Floats) -> Quaternion:
    """Return the smallest rotation that turns the direction of `source` into that of `target`."""
    axis = cross(source, target)
    if norm(axis) <= 1e-9 * norm(source) * norm(target):
        # Parallel or opposite: any perpendicular axis serves.
        axis = max(cross(source, (0.0, 0.0, 1.0)), cross(source, (0.0, 1.0, 0.0)), key=norm)
    return exp(scaled(axis, angle_between(source, target) / norm(axis)))


def yaw(quat_xyzw: Floats) -> float:
    """Return the part of a rotation that is about the world's z, in radians."""
    _, _, z, w = quat_xyzw
    return 2.0 * atan2(z, w) if w >= 0.0 else 2.0 * atan2(-z, -w)


def times(rows: Floats, vector: Floats) -> Vector:
    """Return M v, for a matrix of nine numbers by rows."""
    return (dot(rows[:3], vector), dot(rows[3:6], vector), dot(rows[6:], vector))


def dot(first: Floats, second: Floats) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def cross(first: Floats, second: Floats) -> Vector:
    ax, ay, az = first
    bx, by, bz = second
    return (ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx)


def add(first: Floats, second: Floats) -> Vector:
    return (first[0] + second[0], first[1] + second[1], first[2] + second[2])


def subtract(first: Floats, second: Floats) -> Vector:
    return (first[0] - second[0], first[1] - second[1], first[2] - second[2])


def scaled(vector: Floats, factor: float) -> Vector:
    x, y, z = vector
    return (x * factor, y * factor, z * factor)


def norm(vector: Floats) -> float:
    return hypot(*vector)


def unit(vector: Floats) -> Vector:
    return scaled(vector, 1.0 / norm(vector))


def angle_between(first: Floats, second: Floats) -> float:
    """Return the angle between two vectors of any length in radians."""
    return atan2(norm(cross(first, second)), dot(first, second))
