"""The two gains. Either is a matrix L that estimates the state's error as L times a gradient."""

from typing import Protocol

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..paper.law import implicit_step
from .evidence import BIAS, Evidence


class Gain(Protocol):
    def matrix(self, evidence: Evidence, observation: Array, covariance: Array) -> Array:
        """Return L. `observation` leads from the state's error to the part that is measured."""


class RiccatiGain:
    """The gain of least variance: L = P H^T (I + information H P H^T)^-1."""

    def matrix(self, evidence: Evidence, observation: Array, covariance: Array) -> Array:
        cross = covariance.dot(observation.T)
        innovation = evidence.information.dot(observation.dot(cross))
        innovation.ravel()[:: len(innovation) + 1] += 1.0
        return cross.dot(np.linalg.inv(innovation))


class ConstantGain:
    """The paper's equations (21) and (22), at the measurement's time and then carried forward."""

    def __init__(self, k_r: float, k_gamma: float) -> None:
        self._k_r, self._k_gamma = k_r, k_gamma

    def matrix(self, evidence: Evidence, observation: Array, covariance: Array) -> Array:
        scale = evidence.law_scale
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = (scale * evidence.information).tolist()
        (xx, xy, xz, yy, yz, zz), attitude_gain, bias_gain = implicit_step(
            (xx, xy, xz, yy, yz, zz), self._k_r, self._k_gamma, evidence.interval
        )
        x, y, z = so3.matrix(evidence.moment.quat_xyzw)
        damping, R = np.array((xx, xy, xz, xy, yy, yz, xz, yz, zz, *x, *y, *z)).reshape(2, 3, 3)
        to_bias = R.T.dot(damping) * (-bias_gain * scale)
        # A bias that was wrong then has gone on turning the estimate since.
        to_attitude = (attitude_gain * scale) * damping - observation[:, BIAS].dot(to_bias)
        return np.concatenate((to_attitude, to_bias))


RICCATI = RiccatiGain()
