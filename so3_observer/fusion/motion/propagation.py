"""How the IMU's history carries the estimate, and its error, from one time to another."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...geometry import batch, so3
from ...geometry.so3 import Floats, Vector
from ..filter.blocks import Block, BlockState
from ..filter.measurement import Transition
from .strapdown import Integrals, Strapdown, bias_turn, noise_of, significant

_EYE = np.eye(3)
_GROWING = np.repeat((1 / 3, 1 / 2), 3)[:, None]
_MIDWAY = np.repeat((1.0, 1 / 4, 1 / 2), 3)[:, None]
# Where white acceleration goes in the moving blocks' covariance: position, both, velocity.
_WHITE_ACCELERATION = np.array(
    [
        np.kron(np.pad(pattern, (1, 0)), _EYE).ravel()
        for pattern in (((1, 0), (0, 0)), ((0, 1), (1, 0)), ((0, 0), (0, 1)))
    ]
)


class Motion(NamedTuple):
    """The blocks that propagation knows, in their order in the state. The first three move."""

    attitude: Block
    position: Block
    velocity: Block
    bias: Block
    force_bias: Block
    map_tilt: Block
    gyro_scale: Block


@dataclass(slots=True)
class Moment(Transition):
    """The estimate at one time."""

    quat_world_gyro: Floats
    quat_xyzw: Floats  # IMU frame to world
    position: Floats  # zero while it is not in the state, and so is the velocity
    velocity: Floats
    turn_variance: float  # rad^2, the attitude's share of the noise on each axis


def propagate(
    state: BlockState,
    blocks: Motion,
    strapdown: Strapdown,
    start: float,
    end: float,
    span: Integrals,
) -> Moment:
    """Return the estimate at `end`. `span` has the history's integrals from `start` to there."""
    frame, quat_gyro_imu = blocks.attitude.value, strapdown.quat_at(end)
    last = blocks.gyro_scale if blocks.gyro_scale in state else blocks.map_tilt
    moving = blocks.velocity.span.stop if blocks.velocity in state else 3
    transition = state.identity[
        :moving, : (last if last in state else blocks.bias).span.stop
    ].copy()
    # A bias error b turns the estimate by -A b, where A is the integral of R_world_imu.
    xx, xy, xz, yx, yy, yz, zx, zy, zz = span[:9]  # the integral of R_gyro_imu
    transition[:3, blocks.bias.span] = [
        (-x * xx - y * yx - z * zx, -x * xy - y * yy - z * zy, -x * xz - y * yz - z * zz)
        for x, y, z in so3.matrix(frame)
    ]
    turn, dt = bias_turn(span, blocks.bias.value), end - start
    turn_variance, speed_variance = noise_of(span)
    if blocks.gyro_scale in state and dt:
        # A scale error S is a bias of S times the rate.
        rate = strapdown.rate_between(start, end)
        turning = transition[:3, blocks.bias.span, None] * significant(rate, turn_variance / dt**2)
        transition[:3, blocks.gyro_scale.span] = turning.reshape(3, 9)
        turn = so3.subtract(turn, so3.times(span, so3.times(blocks.gyro_scale.value, rate)))
    frame = so3.turned(frame, *turn)
    moment = Moment(
        end,
        transition,
        turn_variance * state.identity[:moving, :moving],
        frame,
        so3.multiply(frame, quat_gyro_imu),
        blocks.position.value,
        blocks.velocity.value,
        turn_variance,
    )
    if blocks.velocity in state and dt:
        _translate(moment, blocks, strapdown, start, speed_variance)
    return moment


def coast(
    moment: Moment, start: Floats, end: Floats, rest_force: Floats, dt: float
) -> tuple[Vector, Vector]:
    """Return the position and velocity `dt` after a moment, from two values of the `travel`."""
    dv, dp = _increments(start, end, dt)
    frame = moment.quat_world_gyro
    return _moved(moment, so3.rotate(frame, dp), so3.rotate(frame, dv), rest_force, dt)


def _translate(
    moment: Moment, blocks: Motion, strapdown: Strapdown, start: float, speed_variance: float
) -> None:
    """Fill in the position and the velocity, with their transition and their process noise."""
    transition, dt = moment.transition, moment.time - start
    moved = slice(blocks.position.span.start, blocks.velocity.span.stop)
    turning = transition[:3, blocks.bias.span]  # minus the integral of R_world_imu
    # The gyro frame turns a little if the bias has changed, so its middle value serves best.
    frame = so3.slerp(blocks.attitude.value, moment.quat_world_gyro, 0.5)
    dv, dp = _increments(strapdown.travel_at(start), strapdown.travel_at(moment.time), dt)
    dv, dp = so3.rotate(frame, dv), so3.rotate(frame, dp)
    offset = (turning.dot(blocks.force_bias.value) / dt).tolist()
    rest_force = so3.subtract((*blocks.map_tilt.value, so3.GRAVITY), offset)
    moment.position, moment.velocity = _moved(moment, dp, dv, rest_force, dt)
    # An attitude error turns what the accelerometer adds. One that grows steadily, as the gyro's
    # errors make it, has a third of that effect on the position and half on the velocity.
    transition[moved, :3] = levers = batch.hat(-np.array((dp, dv))).reshape(6, 3)
    transition[moved, moved.stop :] = (levers * _GROWING).dot(transition[:3, moved.stop :])
    transition[blocks.position.span, blocks.velocity.span] = dt * _EYE
    # An error of the acceleration adds dt times itself to the velocity, and half of that again
    # times dt to the position.
    forces = slice(blocks.force_bias.span.start, blocks.map_tilt.span.stop)
    transition[blocks.velocity.span, forces] = added = np.concatenate(
        (turning, -dt * _EYE[:, :2]), 1
    )
    transition[blocks.position.span, forces] = (0.5 * dt) * added
    kick = transition[:, :3] * _MIDWAY  # The gyro's noise is taken to strike in the middle.
    white = np.dot((dt * dt / 3.0, dt / 2.0, 1.0), _WHITE_ACCELERATION).reshape(9, 9)
    moment.noise = kick.dot(kick.T) * moment.turn_variance + speed_variance * white


def _increments(start: Floats, end: Floats, dt: float) -> tuple[Vector, Vector]:
    """Return what the specific force adds to velocity and position between two `travel` values."""
    _, _, _, ux, uy, uz, ox, oy, oz = start
    _, _, _, vx, vy, vz, px, py, pz = end
    return (vx - ux, vy - uy, vz - uz), (px - ox - ux * dt, py - oy - uy * dt, pz - oz - uz * dt)


def _moved(
    moment: Moment, dp: Floats, dv: Floats, rest_force: Floats, dt: float
) -> tuple[Vector, Vector]:
    """`rest_force` is what the accelerometer reads with no acceleration: gravity and its bias."""
    (px, py, pz), (vx, vy, vz) = moment.position, moment.velocity
    gx, gy, gz = rest_force[0] * dt, rest_force[1] * dt, rest_force[2] * dt
    return (
        (
            px + (vx - 0.5 * gx) * dt + dp[0],
            py + (vy - 0.5 * gy) * dt + dp[1],
            pz + (vz - 0.5 * gz) * dt + dp[2],
        ),
        (vx - gx + dv[0], vy - gy + dv[1], vz - gz + dv[2]),
    )
