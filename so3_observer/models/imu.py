"""The IMU: the noise of its preintegrated increments. Each argument is a float or an array."""

from ..geometry.batch import Array
from ..parameters.filter_settings import FilterSettings

GAP = 0.03  # s; within a shorter step, the mean of its two ends is as good as a measurement
MIN_RATE_WALK = 0.1  # (rad/s)^2 / s; even a rig at rest may be moved during a gap
MIN_FORCE_WALK = 1.0  # (m/s^2)^2 / s, likewise
GYRO_SCALE_SIGMA = 0.005  # share, of each element of a MEMS gyro's matrix
FORCE_SCALE_SIGMA = 0.005  # share; of a MEMS accelerometer, likewise


def noise_densities(settings: FilterSettings, rate: Array, push: Array) -> tuple[Array, Array]:
    """Return the variances a second of the turn and of the velocity, on each axis.

    Scale errors add to them with the `rate` in rad/s and the acceleration `push` in m/s^2.
    """
    return (
        settings.gyro_noise**2 + (settings.gyro_scale_noise * rate) ** 2,
        settings.acceleration_noise**2 + (settings.acceleration_scale_noise * push) ** 2,
    )


def gap_variance(walk: Array, gap: Array) -> Array:
    """Return the variance of the integral of a random walk that is tied at both ends of a gap."""
    return walk * gap**3 / 12.0
