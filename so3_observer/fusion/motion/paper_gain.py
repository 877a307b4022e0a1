"""The paper's constant gains, as a `Gain` of the filter."""

from dataclasses import dataclass

import numpy as np

from ...geometry import so3
from ...geometry.batch import Array
from ...paper.law import Observer, implicit_step
from ..filter.update import Innovation
from .propagation import Moment
from .state import State


def follows_the_paper(state: State, settled: bool) -> bool:
    """The paper's law knows only the attitude and the bias; `fast_start` finds those first."""
    settings = state.settings
    starting = settings.fast_start and not settled
    return settings.gain_mode == "constant" and not starting and state.position not in state


@dataclass
class PaperGain:
    """Runs `Observer.correct` at the measurement's time, and carries its step to the state's.

    The measurement has three rows for each direction.
    """

    state: State
    moment: Moment
    references: Array  # s_i, world frame
    measured: Array  # b_i, IMU frame
    scale: float  # turns a row's weight, the inverse of its variance, into w_i
    interval: float  # s since this sensor's last sample

    def __call__(self, innovation: Innovation, weights: Array) -> tuple[Array, Array, Array]:
        state, quat, settings = self.state, self.moment.quat_xyzw, self.state.settings
        observer = Observer(settings.k_r, settings.k_gamma, quat, state.bias.value)
        rows = (self.references, self.measured, self.scale * weights[::3])
        observer.correct(list(zip(*(row.tolist() for row in rows))), self.interval)  # (21), (22)
        error, bias = np.zeros(len(state.covariance)), state.bias.span
        error[:3] = so3.log(so3.multiply(quat, so3.inverse(observer.quat_xyzw)))
        error[bias] = so3.subtract(state.bias.value, observer.bias)
        # That step's derivative is the gain, from which the covariance follows.
        information = (innovation.jacobian.T * weights).dot(innovation.jacobian)
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = (self.scale * information[:3, :3]).tolist()
        (xx, xy, xz, yy, yz, zz), attitude_gain, bias_gain = implicit_step(
            (xx, xy, xz, yy, yz, zz), settings.k_r, settings.k_gamma, self.interval
        )
        damping = self.scale * np.array(((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)))
        gain = np.zeros(innovation.cross.shape)
        gain[:3, :3] = attitude_gain * damping
        gain[bias, :3] = -bias_gain * np.dot(so3.matrix(so3.inverse(quat)), damping)
        since = innovation.observation[:3, bias]  # A bias that was wrong then has turned it since.
        gain[:3] -= since.dot(gain[bias])
        error[:3] -= since.dot(error[bias])
        return gain, information, error
