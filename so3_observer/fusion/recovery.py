"""What the lock's decisions do to the state: the starts and the restarts."""

from math import dist
from typing import NamedTuple

from ..geometry import so3
from ..geometry.so3 import Floats
from .lock import Event, Lock
from .motion.state import State
from .tuning import GATE_SIGMAS, LARGE_ANGLE, MAX_HEADING_SIGMA, UNKNOWN_ANGLE, UNKNOWN_SPEED

RESTART_BIAS_SIGMA = 0.05  # rad/s; a changed bias may be why the estimate was lost
MAX_POSITION_SIGMA = 3.0  # m; a position less certain must be found afresh
MAX_BIAS = 2.0  # rad/s; ten times a poor gyro's
MAX_SPEED = 300.0  # m/s; nothing that reads markers is as fast, so the estimate has diverged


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
    if contradicted and (lock.trusted or lock.after_restart):
        _doubt_biases(state, lock)
    if contradicted and not lock.trusted:  # The last start did not hold; its velocity ran away.
        state.forget_velocity()
    heading_variance = min(start.heading_variance, (2.0 * MAX_HEADING_SIGMA) ** 2)
    state.turn(start.turn)
    state.reset(state.attitude, (start.tilt_variance, start.tilt_variance, heading_variance))
    place(state, start.position, time, start.position_variance)
    lock.handle(Event.ALIGNED if contradicted else Event.FOUND)


def level(state: State, lock: Lock, turn: Floats, event: Event) -> None:
    """Take the tilt from gravity alone; the heading and the position are then unknown."""
    state.turn(turn)
    state.reset(state.attitude, (LARGE_ANGLE**2, LARGE_ANGLE**2, UNKNOWN_ANGLE))
    state.inflate({state.bias: RESTART_BIAS_SIGMA**2 * lock.trusted})
    state.lose_position()
    lock.level = False
    lock.handle(event)
    state.refresh()


def doubt(state: State, lock: Lock, event: Event) -> None:
    """Let the next directions rule."""
    lock.handle(event)
    lock.level = False
    state.reset(state.attitude, (UNKNOWN_ANGLE / 4, UNKNOWN_ANGLE / 4, UNKNOWN_ANGLE))
    state.lose_position()


def give_up(state: State, lock: Lock, event: Event) -> None:
    """Drop the heading and the position, with which no marker agrees."""
    state.reset(state.attitude, (LARGE_ANGLE**2, LARGE_ANGLE**2, UNKNOWN_ANGLE))
    _doubt_biases(state, lock)
    state.lose_position()
    lock.level = False
    lock.handle(event)


def review(state: State, lock: Lock) -> bool:
    """Give up what has grown too uncertain for a linear correction; return whether it diverged.

    That is when the IMU's estimated errors have outgrown its readings, as with swapped axes.
    """
    if state.placed and state.marginal(state.position).trace() > 4.0 * MAX_POSITION_SIGMA**2:
        state.placed = False
    if state.heading_variance > MAX_HEADING_SIGMA**2:
        lock.handle(Event.DRIFTED)
    bias_limit = max(MAX_BIAS, GATE_SIGMAS * state.settings.initial_bias_sigma)
    diverged = (
        max(map(abs, (*state.force_bias.value, *state.map_tilt.value))) > 2.0 * so3.GRAVITY
        or max(map(abs, state.gyro_scale.value)) > 1.0
        or so3.norm(state.velocity.value) > MAX_SPEED
        or (state.position in state and dist(state.bias.value, state.initial_bias) > bias_limit)
    )
    if diverged:
        lock.after_gap = False
        give_up(state, lock, Event.DIVERGED)
        state.forget(state.bias)
        state.strapdown.set_bias(so3.ZERO)
    return diverged


def place(state: State, position: Floats, time: float, variance: float) -> None:
    """Start the position and the velocity afresh."""
    velocity = state.velocity.value
    state.reset(state.velocity, UNKNOWN_SPEED**2 + so3.dot(velocity, velocity))
    state.place(position, time, variance)


def _doubt_biases(state: State, lock: Lock) -> None:
    """Doubt what may have misled the estimate, unless a gap in the IMU explains it."""
    if not lock.after_gap:
        state.inflate({state.bias: RESTART_BIAS_SIGMA**2})
        state.forget_accelerometer()
        state.forget(state.gyro_scale)
