"""The observer of Gamagedara, Lee and Chang, with nothing added.

    (7)   G = sum of w_i s_i s_i^T
    (15)  e_R = sum of w_i (R^T s_i) x b_i
    (21)  dR/dt = R [gyro - bias - k_R e_R]^
    (22)  d(bias)/dt = k_gamma e_R

The numbers are those of the paper's equations. R is the estimate, s_i a direction in the world and
b_i the same direction as the body measures it (10).
"""

from collections.abc import Iterable, Sequence
from math import inf, isfinite

from ..errors import InputError
from ..geometry import so3
from ..geometry.alignment import Direction
from ..geometry.so3 import Floats, Quaternion, Vector

Symmetric = tuple[float, float, float, float, float, float]
"""A symmetric matrix as xx, xy, xz, yy, yz, zz."""


def direction_error(
    quat_world_body: Floats, directions: Iterable[Direction]
) -> tuple[Vector, Symmetric]:
    """Return R e_R and its slope tr(G) I - G: a small attitude error x gives R e_R = slope x."""
    return world_error([(s, so3.rotate(quat_world_body, b), weight) for s, b, weight in directions])


def world_error(directions: Iterable[Direction]) -> tuple[Vector, Symmetric]:
    """Return the same for measurements R b_i, which are turned into the world frame already."""
    ex = ey = ez = xx = xy = xz = yy = yz = zz = 0.0
    for (sx, sy, sz), (mx, my, mz), weight in directions:
        wx, wy, wz = weight * sx, weight * sy, weight * sz
        ex += wy * mz - wz * my
        ey += wz * mx - wx * mz
        ez += wx * my - wy * mx
        xx += wx * sx
        xy -= wx * sy
        xz -= wx * sz
        yy += wy * sy
        yz -= wy * sz
        zz += wz * sz
    return (ex, ey, ez), (yy + zz, xy, xz, xx + zz, yz, xx + yy)


def implicit_step(
    slope: Symmetric, k_r: float, k_gamma: float, dt: float
) -> tuple[Symmetric, float, float]:
    """Return (W, a, b): over dt the attitude turns by -a W e_R and the bias moves by b W e_R.

    This is a backward Euler step of the law, linearised in the error: W = (I + a slope)^-1.
    For a short dt it is the law itself. For a long gap or a high gain it removes the error once
    and never overshoots, where a forward step would diverge beyond k_R c2 dt = 2.
    """
    bias_gain = k_gamma * dt
    attitude_gain = (k_r + bias_gain) * dt
    xx, xy, xz, yy, yz, zz = slope
    stiffness = attitude_gain * (xx + yy + zz)
    if stiffness > 1e6:  # The step is complete long before this; more would only lose digits.
        bias_gain *= 1e6 / stiffness
        attitude_gain *= 1e6 / stiffness
    xx, yy, zz = 1.0 + attitude_gain * xx, 1.0 + attitude_gain * yy, 1.0 + attitude_gain * zz
    xy, xz, yz = attitude_gain * xy, attitude_gain * xz, attitude_gain * yz
    cxx, cxy, cxz = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    scale = 1.0 / (xx * cxx + xy * cxy + xz * cxz)
    damping = (
        cxx * scale,
        cxy * scale,
        cxz * scale,
        (xx * zz - xz * xz) * scale,
        (xy * xz - xx * yz) * scale,
        (xx * yy - xy * xy) * scale,
    )
    return damping, attitude_gain, bias_gain


class Observer:
    """The paper's observer. Call `propagate` for each gyro sample and `correct` for each sensor.

    Attributes, which may be read and set:
        k_r, k_gamma: the gains, in 1/s and 1/s^2.
        quat_xyzw: the attitude, body frame to world.
        bias: the gyro bias in rad/s, body frame.
    """

    def __init__(
        self,
        k_r: float,
        k_gamma: float,
        quat_xyzw: Floats = so3.IDENTITY,
        bias: Floats = so3.ZERO,
    ) -> None:
        if not (0.0 <= k_r < inf and 0.0 <= k_gamma < inf):
            raise InputError(f"gains must be finite and not negative, not {k_r} and {k_gamma}")
        if not (any(quat_xyzw) and isfinite(sum(quat_xyzw) + sum(bias))):
            raise InputError("the initial quaternion must not be zero, and all values finite")
        self.k_r = k_r
        self.k_gamma = k_gamma
        self.quat_xyzw: Quaternion = so3.normalize([float(value) for value in quat_xyzw])
        self.bias: Vector = (float(bias[0]), float(bias[1]), float(bias[2]))

    def propagate(self, gyro: Floats, dt: float) -> None:
        """Turn by the gyro's rate (rad/s, body frame) less the bias for dt seconds."""
        x, y, z = gyro
        bx, by, bz = self.bias
        if not isfinite(x + y + z + dt):
            raise InputError(f"the rate {gyro} and the step {dt} must be finite")
        # (21), first part: R <- R exp((gyro - bias) dt)
        self.quat_xyzw = so3.turned(self.quat_xyzw, (x - bx) * dt, (y - by) * dt, (z - bz) * dt)

    def correct(self, directions: Sequence[Direction], dt: float) -> None:
        """Correct with one sensor's directions; dt is the time since its previous sample."""
        quat = qx, qy, qz, qw = self.quat_xyzw
        if not 0.0 <= dt < inf:
            raise InputError(f"the step must be finite and not negative, not {dt}")
        if len(directions) == 1:
            # This e_R is at right angles to the reference, where `implicit_step`'s W is a number.
            reference, (x, y, z), weight = directions[0]
            sx, sy, sz = so3.rotate((qx, qy, qz, -qw), reference)
            move = self.k_gamma * dt
            turn = (self.k_r + move) * dt
            scale = weight / (1.0 + turn * weight * (sx * sx + sy * sy + sz * sz))
            x, y, z = (
                scale * (sy * z - sz * y),
                scale * (sz * x - sx * z),
                scale * (sx * y - sy * x),
            )
        else:
            error, slope = direction_error(quat, directions)
            (xx, xy, xz, yy, yz, zz), turn, move = implicit_step(slope, self.k_r, self.k_gamma, dt)
            damped = [so3.dot(row, error) for row in ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))]
            x, y, z = so3.rotate((qx, qy, qz, -qw), damped)
        if not isfinite(x + y + z):
            raise InputError("directions and weights must be finite")
        # (22): bias <- bias + k_gamma e_R dt
        bx, by, bz = self.bias
        self.bias = (bx + move * x, by + move * y, bz + move * z)
        # (21), second part: R <- R exp(-k_R e_R dt)
        self.quat_xyzw = so3.turned(quat, -turn * x, -turn * y, -turn * z)
