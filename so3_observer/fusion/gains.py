"""The two gains. Either is a matrix L that estimates the state's error as L H^T N^-1 r."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..geometry import so3
from ..geometry.batch import Array
from ..paper.law import implicit_step
from .state import State

if TYPE_CHECKING:
    from .update import Innovation


class Gain(Protocol):
    def matrix(self, state: State, innovation: "Innovation", information: Array) -> Array:
        """Return L, given H^T N^-1 H."""


class RiccatiGain:
    """The gain of least variance: L = P T^T (I + information T P T^T)^-1."""

    def matrix(self, state: State, innovation: "Innovation", information: Array) -> Array:
        damping = information.dot(innovation.uncertainty)
        damping.ravel()[:: len(damping) + 1] += 1.0
        return innovation.cross.dot(np.linalg.inv(damping))


class ConstantGain:
    """The paper's equations (21) and (22), at the measurement's time and then carried forward."""

    def __init__(self, k_r: float, k_gamma: float) -> None:
        self._k_r, self._k_gamma = k_r, k_gamma

    def matrix(self, state: State, innovation: "Innovation", information: Array) -> Array:
        measurement = innovation.measurement
        scale, bias = measurement.law_scale, state.bias.span
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = information[:3, :3].tolist()
        slope = (scale * xx, scale * xy, scale * xz, scale * yy, scale * yz, scale * zz)
        (xx, xy, xz, yy, yz, zz), attitude_gain, bias_gain = implicit_step(
            slope, self._k_r, self._k_gamma, measurement.interval
        )
        damping = np.array(((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)))
        to_imu = np.array(so3.matrix(so3.inverse(measurement.moment.quat_xyzw)))
        gain = np.zeros(innovation.cross.shape)
        gain[bias, :3] = to_bias = (-bias_gain * scale) * to_imu.dot(damping)
        # A bias that was wrong then has turned the estimate since.
        since = innovation.observation[:3, bias].dot(to_bias)
        gain[:3, :3] = (attitude_gain * scale) * damping - since
        return gain


RICCATI = RiccatiGain()


def choose_gain(state: State, settled: bool) -> Gain:
    """The paper's law knows only the attitude and the bias; `fast_start` finds those first."""
    settings = state.settings
    starting = settings.fast_start and not settled
    if settings.gain_mode == "riccati" or starting or state.position in state:
        return RICCATI
    return ConstantGain(settings.k_r, settings.k_gamma)
