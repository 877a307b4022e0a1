"""Gravity as a direction, which is the paper's second kind of measurement."""

import numpy as np

from ...geometry import batch, so3
from ...geometry.so3 import Floats
from ..measurement import Measurement
from ..state import State
from ..tuning import PLAIN_TIME_CONSTANT
from .gravity_smoothing import Smoothed


def gravity_measurement(state: State, pair: Smoothed, dt: float) -> Measurement:
    """Compare a pair that stands for `dt` seconds. Neither vector need be of unit length."""
    settings, moment = state.settings, state.at(pair.time, pair.integrals)
    # What the gyro has missed since is the same error for as long as the smoothing remembers.
    density = settings.gravity_noise**2 + moment.turn_variance * 3.0 * PLAIN_TIME_CONSTANT
    size = so3.norm(pair.reference)
    across = batch.hat(np.array(pair.reference) / size)
    measured: Floats = so3.rotate(moment.quat_world_gyro, pair.measured)
    jacobians = {
        state.attitude: across.dot(across) * -size,
        state.force_bias: across.dot(so3.matrix(moment.quat_xyzw)) / so3.GRAVITY,
    }
    return Measurement(
        moment,
        across.dot(measured),
        jacobians,
        np.full(3, density / dt),
        robust=False,
        law_scale=settings.gravity_weight * settings.gravity_noise**2 / dt,
        interval=dt,
    )
