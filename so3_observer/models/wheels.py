"""The wheels: the base's mean velocity in its own axes, and how much of it is slip."""

from typing import NamedTuple

import numpy as np

from ..geometry import batch
from ..geometry.batch import Array

SCALE_SIGMA = 0.05  # share; tyre pressure, load and a nominal radius
SCALE_WALK = 1e-3  # 1/sqrt(s); the floor and the load change
PIVOT_SIGMA = 0.3  # m from the base frame to where it turns about, such as a car's rear axle
FIRST_SLIP = 0.05  # of the speed, until it is measured: a skid-steer base
MIN_SLIP = 0.01  # of the speed: a differential drive on a hard floor
SLIP_ARM = 0.5  # m; turning at 1 rad/s slips like driving at this speed
CREEP_SPEED = 0.1  # m/s; below it, encoder steps and play outweigh the slip
STANDSTILL = 0.002  # m and rad within which wheels that stand still hold the pose


class WheelModel(NamedTuple):
    residual: Array  # m/s, base frame
    by_attitude: Array
    by_velocity: Array
    by_rate: Array  # world frame
    by_scale: Array
    by_pivot: Array


def wheel_velocity(
    R_base_world: Array,
    velocity: Array,
    rate: Array,
    lever_arm: Array,
    pivot: Array,
    scale: Array,
    speeds: Array,
    measured: Array,
) -> WheelModel:
    """measured = R_base_world velocity + (R_base_world rate) x (lever_arm + pivot) + scale speeds

    `velocity` and `rate` are the IMU's, world frame. `lever_arm` leads from the IMU to the base,
    and `pivot` on to where the wheels turn about, base frame. `scale` is the share of their reading
    that is too much. It multiplies `speeds`, a reading of the wheels, and not the estimated
    velocity, whose noise would pass for a smaller scale. Any leading axes are steps.
    """
    turning = batch.hat((R_base_world @ rate[..., None])[..., 0])
    predicted = (R_base_world @ velocity[..., None])[..., 0] + turning @ (lever_arm + pivot)
    return WheelModel(
        predicted + scale * speeds - measured,
        R_base_world @ batch.hat(velocity),
        R_base_world,
        -batch.hat(lever_arm + pivot) @ R_base_world,
        speeds[..., None],
        turning,
    )


def mean_twists(rows: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """Return the mean twist of each span, and whether the rows (start, end, twist) cover it."""
    steps = rows[:, 1:2] - rows[:, :1]
    sums = np.cumsum(np.column_stack([rows[:, 2:] * steps, steps]), axis=0)
    sums = np.vstack([np.zeros(7), sums.repeat(2, axis=0)[:-1]])
    later, first = (batch.interpolate_vectors(rows[:, :2].ravel(), sums, at) for at in (end, start))
    means = (later - first) / (end - start)[:, None]
    return means[:, :6], means[:, 6] > 0.999


def slip_effort(twists: Array) -> Array:
    """Return the squared speed to which the slip's variance is proportional, in (m/s)^2."""
    return CREEP_SPEED**2 + np.square(twists).dot(np.repeat((1.0, SLIP_ARM**2), 3))


def overreading(scale: float) -> float:
    """Return the share of the true distance by which wheels with that `scale` read too much."""
    return scale / (1.0 - scale)
