"""The estimate with its history and covariance: how a correction from the past reaches it."""

from math import inf

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion, Vector
from ..paper.law import Direction, Observer, direction_error
from ..parameters.filter_settings import FilterSettings
from .gains import Covariance, as_matrix, constant_gain
from .strapdown import Drift, Strapdown, bias_turn, since

STILL = 0.9999  # the mean of the unit vertical in the IMU's frame when it varies by a degree


class State:
    """An `Observer`, the gyro frame that its corrections leave alone, and its covariance."""

    def __init__(self, settings: FilterSettings, bias: Floats) -> None:
        self.settings = settings
        self.observer = Observer(settings.k_r, settings.k_gamma, bias=bias)
        self.covariance = Covariance(settings.initial_bias_sigma**2)
        self.attitude_covariance = self.covariance.attitude()
        self.quat_gyro_world = so3.IDENTITY
        self._mean_down_imu: Vector | None = None
        self.begin(-inf, so3.ZERO)

    def begin(self, time: float, gyro: Floats) -> None:
        """Start the history afresh, with no turn between the last sample and this one."""
        self.time = self._covariance_time = time
        self._gyro = gyro
        self.strapdown = Strapdown(
            time, so3.multiply(self.quat_gyro_world, self.observer.quat_xyzw)
        )
        self._drift = self.strapdown.drift_at(time)

    def advance(self, time: float, gyro: Floats) -> None:
        """Turn by the mean of this rate and the last: each is a sample at its own stamp."""
        (x, y, z), (px, py, pz) = gyro, self._gyro
        observer = self.observer
        observer.propagate((0.5 * (x + px), 0.5 * (y + py), 0.5 * (z + pz)), time - self.time)
        self.time, self._gyro = time, gyro
        quat_gyro_imu = so3.multiply(self.quat_gyro_world, observer.quat_xyzw)
        self.strapdown.append(time, quat_gyro_imu, observer.bias)

    def catch_up(self) -> None:
        """Bring the covariance to the present. Call this before `look_back` and `correct`."""
        dt = self.time - self._covariance_time
        if not dt > 0.0:
            return
        settings, bias = self.settings, self.observer.bias
        previous, self._drift = self._drift, self.strapdown.drift_now(bias)
        elapsed = self._in_world(since(previous, self._drift))
        rate = so3.norm(so3.subtract(self._gyro, bias))
        density = settings.gyro_noise**2 + (settings.gyro_scale_noise * rate) ** 2
        self.covariance.propagate(elapsed, density * dt, settings.bias_noise**2 * dt)
        self.attitude_covariance = self.covariance.attitude()
        self._covariance_time = self.time

    def look_back(self, drift: Drift) -> tuple[Quaternion, Array]:
        """Return R_world_gyro for a vector of the past, and R_world_imu's integral since then."""
        lag = since(drift, self._drift)
        turn = bias_turn(lag, self.observer.bias)
        return so3.multiply(so3.inverse(self.quat_gyro_world), turn), self._in_world(lag)

    def correct(
        self,
        quat: Quaternion,
        directions: list[Direction],
        variance: float,
        lag: Array,
        constant: tuple[Quaternion, float] | None,
        spare_heading: bool = False,
    ) -> None:
        """Correct with directions that `quat` turns into the world frame.

        `variance` is their noise on each axis times their weight. `constant` holds the attitude
        at their time and the interval that they stand for; without it the gain is Riccati's.
        """
        error, slope = direction_error(quat, directions)
        slope_matrix = as_matrix(slope)
        if constant:
            quat_then, dt = constant
            gain = constant_gain(
                slope, lag, quat_then, self.settings.k_r, self.settings.k_gamma, dt
            )
        else:
            gain = self.covariance.riccati_gain(slope_matrix, lag, variance)
            if spare_heading:
                self._spare_heading(gain)
        self.covariance.update(gain, slope_matrix, lag, variance)
        self.attitude_covariance = self.covariance.attitude()
        x, y, z, *bias_error = gain.dot(np.array(error)).tolist()
        self.observer.bias = so3.subtract(self.observer.bias, bias_error)
        self.turn(so3.exp((-x, -y, -z)))

    def turn(self, turn_world: Quaternion) -> None:
        """Turn the estimate, and leave the gyro frame where it is."""
        self.observer.quat_xyzw = so3.normalize(so3.multiply(turn_world, self.observer.quat_xyzw))
        self.quat_gyro_world = so3.normalize(
            so3.multiply(self.quat_gyro_world, so3.inverse(turn_world))
        )

    def restart_covariance(self, tilt: float, heading: float, bias: float = 0.0) -> None:
        self.covariance.restart(tilt, heading, bias)
        self.attitude_covariance = self.covariance.attitude()

    def _in_world(self, integral: list[float]) -> Array:
        (a, b, c), (d, e, f), (g, h, i) = so3.matrix(self.quat_gyro_world)
        both = np.array((a, d, g, b, e, h, c, f, i, *integral[:9])).reshape(2, 3, 3)
        return both[0].dot(both[1])

    def _spare_heading(self, gain: Array) -> None:
        """Keep gravity from moving the heading, or the bias about a vertical that stays put.

        It says nothing of either, but a linearised filter would take its own corrections for
        motion, and a steady turn would pass for bias.
        """
        gain[2] = 0.0
        down = so3.rotate(so3.inverse(self.observer.quat_xyzw), so3.DOWN)
        mean = self._mean_down_imu or down
        self._mean_down_imu = so3.add(mean, so3.scaled(so3.subtract(down, mean), 0.04))
        if so3.norm(self._mean_down_imu) > STILL:
            gain[3:] -= np.outer(down, np.dot(down, gain[3:]))
