"""What holds the tilt when the velocity is a state: rigs neither speed up nor travel for ever."""

import numpy as np

from ....geometry import batch, so3
from ....geometry.so3 import Floats
from ...filter.measurement import Measurement
from ...motion.propagation import Moment
from ...motion.state import State
from ...tuning import LONG_MEMORY, SHORT_MEMORY, STEP, TIMEOUT

SPEED_CORRELATION_TIME = 0.6  # s; of the velocity about its mean, in a hand or on a drone
MIN_SPEED_NOISE = 1e-3  # (m/s)^2 s; a rig at rest may start to move
FIRST_SPEED_VARIANCE = 0.3  # (m/s)^2, until it is measured: a hand that waves
MIN_ACCELERATION = 0.1  # m/s^2; a rig at rest may start to accelerate


class ZeroVelocity:
    """Zero-velocity pseudo-measurement; its noise follows the velocity's recent variance.

    A tilt error makes the velocity run away, so this holds the tilt while nothing else does.
    """

    def __init__(self) -> None:
        self._mean = np.zeros(3)
        self._variance = FIRST_SPEED_VARIANCE

    def measure(self, state: State, dt: float) -> Measurement:
        moment = state.at(state.time)
        change = moment.velocity - self._mean
        self._mean += change * min(dt / TIMEOUT, 1.0)
        self._variance += (change.dot(change) - self._variance) * min(dt / LONG_MEMORY, 1.0)
        density = MIN_SPEED_NOISE + SPEED_CORRELATION_TIME * self._variance
        if state.placed:  # Then the speed is real, and may well last.
            speed_squared = so3.dot(moment.velocity, moment.velocity)
            density += LONG_MEMORY * (speed_squared + FIRST_SPEED_VARIANCE)
        return velocity_measurement(state, moment, density / dt)


class ZeroAcceleration:
    """Zero-acceleration pseudo-measurement; its noise follows the recent acceleration.

    Markers show a wrong tilt only by and by, as the position runs away. After a gap in the gyro,
    with one marker in view, that is too slow. This takes the tilt from the accelerometer at once,
    until the lock has settled again.
    """

    def __init__(self) -> None:
        self._mean_square = 1.0

    def measure(self, state: State, time: float, down_gyro: Floats) -> Measurement:
        """Take one step's mean of the samples."""
        measurement = acceleration_measurement(state, state.at(time), down_gyro)
        square = 0.5 * measurement.residual.dot(measurement.residual)
        self._mean_square += (square - self._mean_square) * STEP / SHORT_MEMORY
        measurement.variances *= max(self._mean_square, MIN_ACCELERATION**2)
        return measurement


def velocity_measurement(state: State, moment: Moment, variance: float) -> Measurement:
    """The velocity is measured in the IMU's frame, which tells nothing of the heading."""
    velocity, to_imu = np.array(moment.velocity), np.array(so3.matrix(moment.quat_xyzw)).T
    jacobians = {state.attitude: to_imu.dot(batch.hat(velocity)), state.velocity: to_imu}
    variances = np.full(3, variance)
    return Measurement(
        moment, to_imu.dot(velocity), jacobians, variances, robust=False, moves="tilt"
    )


def acceleration_measurement(state: State, moment: Moment, down_gyro: Floats) -> Measurement:
    """The acceleration is R (force - bias) - gravity; its x and y are measured."""
    force = so3.scaled(so3.rotate(moment.quat_world_gyro, down_gyro), -so3.GRAVITY)
    x, y, z = so3.subtract(force, so3.rotate(moment.quat_xyzw, state.force_bias.value))
    jacobians = {
        state.attitude: np.array(((0.0, z, -y), (-z, 0.0, x))),
        state.force_bias: -np.array(so3.matrix(moment.quat_xyzw)[:2]),
        state.map_tilt: -np.eye(2),
    }
    residual = np.subtract((x, y), state.map_tilt.value)
    return Measurement(moment, residual, jacobians, np.ones(2), robust=False)
