"""The attitude's state with position, velocity and the accelerometer's bias.

It is an invariant extended Kalman filter whose covariance is kept in plain world coordinates
("The inertial filter" in docs/theory.md).
"""

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Vector
from .evidence import ATTITUDE, BIAS, FORCE_BIAS, GRAVITY, HEADING, POSITION, VELOCITY, Moment
from .state import AttitudeState
from .strapdown import FORCE_NOISE, Integrals

SIZE = GRAVITY.stop
UNKNOWN_SPEED = 1.5  # m/s on each axis: a walk, or a flight indoors
_EYE = np.eye(3)
_MOTION = slice(POSITION.start, VELOCITY.stop)


class InertialState(AttitudeState):
    """Until it is `placed`, the position means nothing and the velocity only holds the tilt."""

    WORLD_PARTS = (ATTITUDE, POSITION, VELOCITY)

    def __init__(self, attitude: AttitudeState) -> None:
        super().__init__(attitude.strapdown, so3.IDENTITY, np.zeros((SIZE, SIZE)))
        self.stand_where(attitude)
        self.covariance[:6, :6] = attitude.covariance[:6, :6]
        self.forget_accelerometer()
        self.lose_position()

    def forget_accelerometer(self) -> None:
        self.force_bias: Floats = so3.ZERO  # m/s^2, IMU frame
        self.up_force: Floats = so3.UP_FORCE  # what it reads at rest in the map, which may lean
        self.forget(FORCE_BIAS, self.strapdown.settings.acceleration_bias_sigma**2)
        self.forget(GRAVITY, 0.0)

    def lose_position(self) -> None:
        self.placed = False
        self._position: Floats = so3.ZERO
        self.forget(POSITION, 0.0)
        self.forget_velocity()

    def forget_velocity(self) -> None:
        self._velocity: Floats = so3.ZERO
        self.forget(VELOCITY, UNKNOWN_SPEED**2)

    def place(self, position: Floats, time: float, variance: float) -> None:
        """Start the position from where the IMU was at a recent time."""
        self.forget(VELOCITY, UNKNOWN_SPEED**2 + so3.dot(self._velocity, self._velocity))
        self.forget(POSITION, variance)
        self._position = so3.add(self._position, so3.subtract(position, self.at(time).position))
        self.placed = True
        if not self.covariance[GRAVITY, GRAVITY].any():  # Until now there was no map to lean.
            lean = (so3.GRAVITY * self.strapdown.settings.map_tilt_sigma) ** 2
            self.widen(GRAVITY, (lean, lean, 0.0))

    def turn(self, turn_world: Floats) -> None:
        super().turn(turn_world)
        self._velocity = so3.rotate(so3.exp((0.0, 0.0, so3.yaw(turn_world))), self._velocity)

    def refresh(self) -> None:
        super().refresh()
        self._present_travel = self.strapdown.travel_now()
        offset = so3.rotate(self.present.quat_xyzw, self.force_bias)
        self._present_pull = so3.add(self.up_force, offset)

    def motion_now(self) -> tuple[Vector, Vector]:
        """Return the position and the velocity at the newest IMU sample."""
        present = self.present
        dt = self.strapdown.times[-1] - present.time
        dv, dp = _increments(self._present_travel, self.strapdown.travel_now(), dt)
        frame = present.quat_world_gyro
        return _moved(
            present.position,
            present.velocity,
            so3.rotate(frame, dp),
            so3.rotate(frame, dv),
            self._present_pull,
            dt,
        )

    def _moment_here(self, moment: Moment) -> Moment:
        moment.position, moment.velocity = self._position, self._velocity
        return moment

    def _moment(self, time: float, span: Integrals) -> Moment:
        moment, dt = super()._moment(time, span), time - self.time
        if not dt:
            return self._moment_here(moment)
        transition, strapdown = moment.transition, self.strapdown
        turning = transition[ATTITUDE, BIAS]  # minus the integral of R_world_imu
        # The gyro frame turns a little if the bias has changed, so its middle value serves best.
        frame = so3.slerp(self.quat_world_gyro, moment.quat_world_gyro, 0.5)
        dv, dp = _increments(strapdown.travel_at(self.time), strapdown.travel_at(time), dt)
        dv, dp = so3.rotate(frame, dv), so3.rotate(frame, dp)
        pull = so3.subtract(self.up_force, (turning.dot(self.force_bias) / dt).tolist())
        moment.position, moment.velocity = _moved(self._position, self._velocity, dp, dv, pull, dt)
        # An attitude error turns what the accelerometer adds; a bias error does so by and by.
        transition[_MOTION, ATTITUDE] = levers = -batch.hat(np.array((dp, dv))).reshape(6, 3)
        transition[_MOTION, BIAS] = levers.dot(turning) * _BIAS_SHARES
        transition[POSITION, VELOCITY] = dt * _EYE
        transition[POSITION, FORCE_BIAS] = 0.5 * dt * turning
        transition[VELOCITY, FORCE_BIAS] = turning
        transition[POSITION, GRAVITY] = -0.5 * dt * dt * _EYE
        transition[VELOCITY, GRAVITY] = -dt * _EYE
        return moment

    def _add_noise(self, covariance: Array, moment: Moment, span: Integrals) -> None:
        """The noise of a step is taken to strike in its middle."""
        dt, settings = moment.time - self.time, self.strapdown.settings
        kick = moment.transition[:, ATTITUDE] * _KICK_SHARES
        covariance += kick.dot(kick.T) * moment.turn_variance
        covariance += np.dot(
            (
                span[FORCE_NOISE] * dt * dt / 3.0,
                span[FORCE_NOISE] * dt / 2.0,
                span[FORCE_NOISE],
                settings.bias_noise**2 * dt,
                settings.acceleration_bias_noise**2 * dt,
            ),
            _NOISE_PATTERNS,
        ).reshape(SIZE, SIZE)

    def _move(self, moment: Moment, integrals: Integrals) -> None:
        super()._move(moment, integrals)
        self._position, self._velocity = moment.position, moment.velocity
        if not self.placed:
            self._position = so3.ZERO
            self.covariance[POSITION] = self.covariance[:, POSITION] = 0.0

    def _remove(self, error: list[float]) -> None:
        super()._remove(error)
        self._position = so3.subtract(self._position, error[POSITION])
        self._velocity = so3.subtract(self._velocity, error[VELOCITY])
        self.force_bias = so3.subtract(self.force_bias, error[FORCE_BIAS])
        self.up_force = so3.subtract(self.up_force, error[GRAVITY])
        # The invariant error's covariance stays as it is when the estimate moves, so ours must not.
        transport = self._identity.copy()
        shifts = np.array(error[_MOTION]).reshape(2, 3)
        transport[_MOTION, ATTITUDE] = batch.hat(shifts).reshape(6, 3)
        covariance = transport.dot(self.covariance).dot(transport.T)
        self.covariance = 0.5 * (covariance + covariance.T)

    def _heading_direction(self) -> Array:
        direction = self._identity[HEADING].copy()
        direction[VELOCITY] = (-self._velocity[1], self._velocity[0], 0.0)
        return direction


def _pattern(rows: slice, columns: slice) -> Array:
    pattern = np.zeros((SIZE, SIZE))
    pattern[rows, columns] = pattern[columns, rows] = _EYE
    return pattern.ravel()


_NOISE_PATTERNS = np.array(
    [
        _pattern(POSITION, POSITION),
        _pattern(POSITION, VELOCITY),
        _pattern(VELOCITY, VELOCITY),
        _pattern(BIAS, BIAS),
        _pattern(FORCE_BIAS, FORCE_BIAS),
    ]
)
# Of an attitude error's effect on position and velocity: one that grows steadily has these shares,
# and one that strikes in the middle of the step has those.
_BIAS_SHARES = np.repeat((1 / 3, 1 / 2), 3)[:, None]
_KICK_SHARES = np.repeat((1.0, 0.0, 1 / 4, 1 / 2, 0.0, 0.0), 3)[:, None]


def _increments(start: Floats, end: Floats, dt: float) -> tuple[Vector, Vector]:
    """Return what the specific force adds to velocity and position between two `travel` values."""
    _, _, _, ux, uy, uz, ox, oy, oz = start
    _, _, _, vx, vy, vz, px, py, pz = end
    return (vx - ux, vy - uy, vz - uz), (px - ox - ux * dt, py - oy - uy * dt, pz - oz - uz * dt)


def _moved(
    position: Floats, velocity: Floats, dp: Floats, dv: Floats, pull: Floats, dt: float
) -> tuple[Vector, Vector]:
    """`pull` is what the accelerometer reads with no acceleration: gravity and its own bias."""
    (px, py, pz), (vx, vy, vz) = position, velocity
    gx, gy, gz = pull[0] * dt, pull[1] * dt, pull[2] * dt
    return (
        (
            px + (vx - 0.5 * gx) * dt + dp[0],
            py + (vy - 0.5 * gy) * dt + dp[1],
            pz + (vz - 0.5 * gz) * dt + dp[2],
        ),
        (vx - gx + dv[0], vy - gy + dv[1], vz - gz + dv[2]),
    )
