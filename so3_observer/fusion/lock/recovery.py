"""What the lock's decisions do to the state: every restart and every covariance inflation."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

import numpy as np

from ...geometry import so3
from ...geometry.so3 import Floats
from ..blocks import Block
from ..state import State
from ..tuning import (
    GATE_SIGMAS,
    GYRO_SCALE_SIGMA,
    LARGE_ANGLE,
    MAX_HEADING_SIGMA,
    MAX_POSITION_SIGMA,
    MAX_SPEED,
    MISS_INFLATION,
    MISS_TIME,
    RESTART_BIAS_SIGMA,
    SMALL_ANGLE,
    TIMEOUT,
    UNKNOWN_ANGLE,
    UNKNOWN_SPEED,
)
from .lock import Event, Lock, Status


class Start(NamedTuple):
    """An estimate from the markers alone. Its variances are those before they are counted."""

    turn: Floats  # of the present estimate, in the world frame
    ids: set[int]  # the markers that agree with it
    present_votes: int
    angle: float  # rad from the present estimate
    tilt_variance: float
    heading_variance: float = UNKNOWN_ANGLE
    position: Floats = so3.ZERO  # of the IMU at the image's time
    position_variance: float = 0.0


def start_from_markers(
    state: State, lock: Lock, start: Start, time: float, contradicted: bool
) -> None:
    if contradicted and lock.trusted:
        _doubt_biases(state, lock)
    heading_variance = min(start.heading_variance, (2.0 * MAX_HEADING_SIGMA) ** 2)
    state.turn(start.turn)
    state.reset(state.attitude, (start.tilt_variance, start.tilt_variance, heading_variance))
    _place(state, start.position, time, start.position_variance)
    lock.handle(Event.ALIGNED if contradicted else Event.FOUND)


def start_from_pose(
    state: State, lock: Lock, turn: float, position: Floats, variances: Floats
) -> None:
    """Take a user's guess: a turn about the vertical, and variances of x, y, z and the heading."""
    state.set_heading(turn, variances[3])
    state.place(position, state.time, variances[:3])
    lock.handle(Event.GUESSED)


def start_from_field(state: State, lock: Lock, error: float) -> bool:
    """Take the heading from the magnetometer if there is none; return whether that was done."""
    vague = state.heading_variance > LARGE_ANGLE**2
    if vague:
        state.set_heading(-error, LARGE_ANGLE**2)
    lock.handle(Event.NORTH_FOUND)
    return vague


def start_from_fix(
    state: State, lock: Lock, position: Floats, time: float, variance: float
) -> None:
    """Place the estimate once it has a heading; until then the IMU's axes are not the world's."""
    if lock.heading_known and state.heading_variance < LARGE_ANGLE**2:
        _place(state, position, time, MAX_POSITION_SIGMA**2 + variance)


def level(state: State, lock: Lock, turn: Floats, event: Event) -> None:
    """Take the tilt from gravity alone; the heading and the position are then unknown."""
    state.turn(turn)
    state.reset(state.attitude, (LARGE_ANGLE**2, LARGE_ANGLE**2, UNKNOWN_ANGLE))
    state.inflate({state.bias: RESTART_BIAS_SIGMA**2 * lock.trusted})
    state.lose_position()
    lock.gravity.forget()
    lock.handle(event)
    state.refresh()


def doubt(state: State, lock: Lock, event: Event) -> None:
    """Let the next directions rule."""
    lock.handle(event)
    lock.gravity.forget()
    state.reset(state.attitude, (UNKNOWN_ANGLE / 4, UNKNOWN_ANGLE / 4, UNKNOWN_ANGLE))
    state.lose_position()


def give_up(state: State, lock: Lock, event: Event) -> None:
    """Drop the heading and the position, with which no marker agrees."""
    state.reset(state.attitude, (LARGE_ANGLE**2, LARGE_ANGLE**2, UNKNOWN_ANGLE))
    _doubt_biases(state, lock)
    state.lose_position()
    lock.gravity.forget()
    lock.handle(event)


def has_diverged(state: State) -> bool:
    """Return whether the IMU's errors have outgrown its readings, as with swapped axes."""
    offsets = (*state.force_bias.value, *state.map_tilt.value)
    return (
        max(map(abs, offsets)) > 2.0 * so3.GRAVITY
        or max(map(abs, state.gyro_scale.value)) > 1.0
        or so3.norm(state.velocity.value) > MAX_SPEED
    )


def start_afresh(state: State, lock: Lock) -> None:
    """Give up a diverged estimate with all that it has learnt, before its numbers overflow."""
    lock.after_gap = False
    give_up(state, lock, Event.DIVERGED)
    state.bias.value = so3.ZERO
    state.strapdown.set_bias(so3.ZERO)
    state.reset(state.bias, state.settings.initial_bias_sigma**2)


def allow_for_miss(state: State, lock: Lock, error: float, distance: float) -> bool:
    """Inflate the covariance for markers that miss by a little; return whether that was done.

    With no marker to support it, the estimate is the likelier culprit: real errors have heavy
    tails, and a gate alone would shut the markers out while the estimate runs away. Only a locked
    estimate with given positions is spared, since then it is the mocap that glitches.
    """
    if lock.state is Status.LOCKED and not state.placed:
        return False
    variance = MISS_INFLATION * error**2
    state.inflate(
        {
            state.attitude: variance,
            state.position: variance * distance**2,
            state.velocity: variance * (distance / MISS_TIME) ** 2,
        }
    )
    return True


def allow_for_creep(state: State, speed: float) -> None:
    """Inflate the covariance for a velocity that has crept from the wheels', as after a bump."""
    tilt = MISS_INFLATION * (speed / (so3.GRAVITY * MISS_TIME)) ** 2
    state.inflate({state.attitude: tilt, state.velocity: MISS_INFLATION * speed**2})


class RunningBias:
    """If the bias moves further in a second than its variance allows, it has far to go.

    That follows a fault of the gyro, which the calibration has then learnt from as well.
    """

    def __init__(self) -> None:
        self._then: tuple[float, Floats, float] = (-inf, so3.ZERO, inf)  # time, bias and variance

    def review(self, state: State, learnt: Iterable[Block]) -> bool:
        """Return whether it has just run so far that the sightings must have looked noisy."""
        time, bias, variance = self._then
        if abs(state.time - time) < TIMEOUT:
            return False
        change = np.subtract(state.bias.value, bias)
        if runs := (square := change.dot(change)) > 0.25 * GATE_SIGMAS**2 * variance:
            # In that second it has also turned the attitude, which would make the bias overshoot.
            state.inflate({state.bias: 0.25 * GATE_SIGMAS**2 * change**2, state.attitude: square})
            state.inflate({block: np.square(block.as_vector()) for block in learnt})
        self._then = (state.time, state.bias.value, state.marginal(state.bias).trace())
        return bool(runs and square > SMALL_ANGLE**2)


def review(state: State, lock: Lock) -> None:
    """Give up a heading or a position that has grown too uncertain for a linear correction."""
    if state.placed and state.marginal(state.position).trace() > 4.0 * MAX_POSITION_SIGMA**2:
        state.placed = False
    if state.heading_variance > MAX_HEADING_SIGMA**2:
        lock.handle(Event.DRIFTED)


def _place(state: State, position: Floats, time: float, variance: float) -> None:
    velocity = state.velocity.value
    state.reset(state.velocity, UNKNOWN_SPEED**2 + so3.dot(velocity, velocity))
    state.place(position, time, variance)


def _doubt_biases(state: State, lock: Lock) -> None:
    """Doubt what may have misled the estimate, unless a gap in the IMU explains it."""
    if not lock.after_gap:
        state.inflate({state.bias: RESTART_BIAS_SIGMA**2})
        state.forget_accelerometer()
        state.gyro_scale.value = (0.0,) * state.gyro_scale.size
        state.reset(state.gyro_scale, GYRO_SCALE_SIGMA**2)
