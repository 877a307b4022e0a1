"""The error covariance, and the two gains: the paper's constants or the Riccati equation's.

The error state is (attitude error in the world frame, estimated less true bias). A set of
directions gives R e_R = slope H x + noise, where H = [I, A] looks back to the measurement's time
and A is the integral of R_world_imu since then. A gain L (6 x 3) estimates x as L R e_R.
"""

from math import pi

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats
from ..paper.law import Symmetric, implicit_step

UNKNOWN_ANGLE = pi * pi / 3.0  # the variance of an angle that could be anything
_EYE6 = np.eye(6)


def as_matrix(symmetric: Symmetric) -> Array:
    xx, xy, xz, yy, yz, zz = symmetric
    return np.array((xx, xy, xz, xy, yy, yz, xz, yz, zz)).reshape(3, 3)


def constant_gain(
    slope: Symmetric, lag: Array, quat_world_imu: Floats, k_r: float, k_gamma: float, dt: float
) -> Array:
    """Return the paper's law as a gain: applied at the measurement's time, then carried forward."""
    damping, attitude_gain, bias_gain = implicit_step(slope, k_r, k_gamma, dt)
    W = as_matrix(damping)
    x, y, z = so3.matrix(quat_world_imu)
    to_bias = np.array(x + y + z).reshape(3, 3).T.dot(W * -bias_gain)
    return np.concatenate((attitude_gain * W - lag.dot(to_bias), to_bias))


class Covariance:
    """The covariance of the error state under whichever gains are applied."""

    def __init__(self, bias_variance: float) -> None:
        self.matrix = np.diag([UNKNOWN_ANGLE] * 3 + [bias_variance] * 3)
        self._transition = np.eye(6)
        self._look_back = np.eye(3, 6)

    def attitude(self) -> list[float]:
        """Return the attitude's block by rows."""
        x, y, z = self.matrix[:3, :3].tolist()
        return x + y + z

    def bias_variance(self) -> float:
        """Return the largest variance of the bias on an axis."""
        return float(self.matrix.diagonal()[3:].max())

    def propagate(self, elapsed: Array, attitude_noise: float, bias_noise: float) -> None:
        """P <- F P F^T + Q, where `elapsed` is the integral of R_world_imu over the step."""
        self._transition[:3, 3:] = -elapsed
        self.matrix = self._transition.dot(self.matrix).dot(self._transition.T)
        diagonal = self.matrix.ravel()[::7]
        diagonal += np.array((attitude_noise,) * 3 + (bias_noise,) * 3)
        for axis, variance in enumerate(diagonal.tolist()[:3]):
            if variance > UNKNOWN_ANGLE:
                shrink = (UNKNOWN_ANGLE / variance) ** 0.5
                self.matrix[axis] *= shrink
                self.matrix[:, axis] *= shrink

    def riccati_gain(self, slope: Array, lag: Array, variance: float) -> Array:
        """L = P H^T (variance I + slope H P H^T)^-1, for noise of covariance variance slope."""
        self._look_back[:, 3:] = lag
        cross = self.matrix.dot(self._look_back.T)
        (a, b, c), (d, e, f), (g, h, i) = slope.dot(self._look_back.dot(cross)).tolist()
        a, e, i = a + variance, e + variance, i + variance
        # The adjugate, written out: numpy.linalg takes several times as long on 3 x 3.
        adjugate = (
            *(e * i - f * h, c * h - b * i, b * f - c * e),
            *(f * g - d * i, a * i - c * g, c * d - a * f),
            *(d * h - e * g, b * g - a * h, a * e - b * d),
        )
        determinant = a * adjugate[0] + b * adjugate[3] + c * adjugate[6]
        return cross.dot(np.array(adjugate).reshape(3, 3)) / determinant

    def update(self, gain: Array, slope: Array, lag: Array, variance: float) -> None:
        """Joseph's form, which holds for any gain: P <- (I - L S H) P (...)^T + L N L^T."""
        self._look_back[:, 3:] = lag
        response = gain.dot(slope)
        remaining = _EYE6 - response.dot(self._look_back)
        self.matrix = remaining.dot(self.matrix).dot(remaining.T) + variance * response.dot(gain.T)

    def restart(self, tilt_variance: float, heading_variance: float, bias_variance: float) -> None:
        """Forget the attitude's history, and doubt the bias by a further `bias_variance`."""
        self.matrix[:3] = self.matrix[:, :3] = 0.0
        variances = (tilt_variance, tilt_variance, heading_variance) + (bias_variance,) * 3
        self.matrix += np.diag(variances)
