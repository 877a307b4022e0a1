"""The two gains. Either is a matrix L that estimates the state's error as L times a gradient."""

from typing import Protocol

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..paper.law import implicit_step
from .evidence import ATTITUDE, BIAS, Evidence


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
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = evidence.information.tolist()
        slope = (scale * xx, scale * xy, scale * xz, scale * yy, scale * yz, scale * zz)
        (xx, xy, xz, yy, yz, zz), attitude_gain, bias_gain = implicit_step(
            slope, self._k_r, self._k_gamma, evidence.interval
        )
        # Before the damping: a turn about the world's axes, and a move of the bias in the IMU's.
        turn, move = attitude_gain * scale, -bias_gain * scale
        x, y, z = so3.matrix(so3.inverse(evidence.moment.quat_xyzw))
        to_turn = (turn, 0.0, 0.0, 0.0, turn, 0.0, 0.0, 0.0, turn)
        to_bias = [move * value for value in x + y + z]
        damping = (xx, xy, xz, xy, yy, yz, xz, yz, zz)
        rows = np.array((*to_turn, *to_bias, *damping)).reshape(9, 3)
        gain = rows[:6].dot(rows[6:])
        # A bias that was wrong then has turned the estimate since.
        if evidence.moment.turn_variance:
            gain[ATTITUDE] -= observation[:, BIAS].dot(gain[BIAS])
        return gain


RICCATI = RiccatiGain()
