"""Rest as a source: a gyro that is plainly still reads its own bias."""

from math import dist, inf, radians

import numpy as np

from ...geometry import so3
from ...geometry.so3 import Floats
from ..evidence import BIAS, USED, Evidence, SourceRecord
from ..state import AttitudeState

REST_TIME = 1.5  # s of stillness that make one measurement
MAX_RATE_CHANGE = 0.01  # rad/s between tenths of a second; a hand cannot hold so still
MAX_FORCE_CHANGE = 0.02  # g, likewise
LEAST_SIGMA = 3e-4  # rad/s; the Earth turns at a quarter of this
# A steady turn about the vertical looks just like rest. These tell the two apart.
MAX_VERTICAL_BIAS = radians(2.0)  # a second, as in VQF: a faster rate is taken for a turn
LIKE_THE_OTHERS = 1.5  # unless the other two axes have a bias of its size
GATE_SIGMAS = 4.0  # a bias does not jump, so a rate that differs from a known one is a turn


class RestSource:
    def __init__(self, record: SourceRecord, initial_bias: Floats) -> None:
        self.record = record
        self._initial_bias = np.array(initial_bias)
        self._steps: list[tuple[float, Floats, Floats]] = []
        self._previous_time = -inf
        self._believed = 0.0  # the vertical rate of the last rest, less the initial bias

    def step(self, state: AttitudeState, time: float, down_gyro: Floats) -> Evidence | None:
        """Take the mean of gravity about `time`; after REST_TIME of stillness, give the bias."""
        strapdown, start, self._previous_time = state.strapdown, self._previous_time, time
        steps = self._steps
        if not 0.0 < time - start < REST_TIME / 5.0:
            steps.clear()
            return None
        rate = strapdown.mean_rate(start, time)
        down = so3.rotate(so3.inverse(strapdown.quat_at(time)), down_gyro)
        if steps and (
            dist(rate, steps[0][1]) > MAX_RATE_CHANGE or dist(down, steps[0][2]) > MAX_FORCE_CHANGE
        ):
            steps.clear()
            self.record.note(time, "moving")
        steps.append((time, rate, down))
        if time - steps[0][0] < REST_TIME:
            return None
        times, rates, downs = map(np.array, zip(*steps))
        steps.clear()
        return self._measure(state, times, rates, downs)

    def _measure(
        self, state: AttitudeState, times: np.ndarray, rates: np.ndarray, downs: np.ndarray
    ) -> Evidence:
        rate, down = rates.mean(axis=0), np.array(so3.unit(downs.mean(axis=0)))
        variance = rates.var(axis=0).max() / len(rates) + LEAST_SIGMA**2
        # The accelerometer shows how fast the rig may be tilting, to within its own noise.
        centred = times - times.mean()
        tilting = centred.dot(downs) / centred.dot(centred)
        unseen = downs.var(axis=0).mean() / centred.dot(centred)
        vertical = np.outer(down, down)
        information = (np.eye(3) - vertical) / (variance + tilting.dot(tilting) + unseen)
        residual = state.strapdown.bias - rate
        sigma = (down.dot(state.covariance[BIAS, BIAS]).dot(down) + variance) ** 0.5
        excess = rate - self._initial_bias
        about_vertical = abs(excess.dot(down))
        limit = max(MAX_VERTICAL_BIAS, LIKE_THE_OTHERS * so3.norm(np.cross(excess, down)))
        surprise = abs(residual.dot(down)) / (GATE_SIGMAS * sigma)
        if surprise > 1.0 and about_vertical < 0.5 * self._believed:
            # Of two steady rates the slower is the likelier bias, so the last rest was a turn.
            state.covariance[BIAS, BIAS] += vertical * residual.dot(down) ** 2
            surprise = 0.0
        ratio = max(about_vertical / limit, surprise)
        if ratio < 1.0:
            information += vertical / variance
            self._believed = about_vertical
        outcome = USED if ratio < 1.0 else "a steady turn, not rest"
        self.record.note(float(times[-1]), outcome, so3.norm(residual), ratio)
        moves = "all" if ratio < 1.0 else "tilt"
        return Evidence(
            state.at(state.time), BIAS, information, information.dot(residual), moves=moves
        )
