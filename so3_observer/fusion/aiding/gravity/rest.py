"""Rest as a source: a gyro that is plainly still reads its own bias."""

from math import dist, inf, radians

import numpy as np

from ....geometry import batch, so3
from ....geometry.batch import Array
from ....geometry.so3 import Floats
from ...filter.measurement import Measurement
from ...filter.records import USED, SourceRecord
from ...motion.state import State
from ...tuning import GATE_SIGMAS, STEP

REST_TIME = 1.5  # s of stillness that make one measurement of the bias, as in VQF
MAX_REST_RATE = 0.01  # rad/s of change; a hand cannot hold so still
MAX_REST_FORCE = 0.02  # g, likewise
MIN_REST_SIGMA = 3e-4  # rad/s; the Earth turns at a quarter of this
MAX_VERTICAL_BIAS = radians(2.0)  # a second, as in VQF: a faster steady rate is taken for a turn


class RestDetector:
    def __init__(self, initial_bias: Floats) -> None:
        self.record = SourceRecord("rad/s")
        self._initial_bias = np.array(initial_bias)
        self._steps: list[tuple[float, Floats, Floats]] = []
        self._previous_time = -inf

    def step(self, state: State, time: float, down_gyro: Floats) -> Measurement | None:
        """Take the mean of gravity about `time`; after REST_TIME of stillness, give the bias."""
        strapdown, start, self._previous_time = state.strapdown, self._previous_time, time
        steps = self._steps
        if not 0.0 < time - start < 3.0 * STEP:
            steps.clear()
            return None
        rate = strapdown.mean_rate(start, time)
        down = so3.rotate(so3.inverse(strapdown.quat_at(time)), down_gyro)
        if steps and (
            dist(rate, steps[0][1]) > MAX_REST_RATE or dist(down, steps[0][2]) > MAX_REST_FORCE
        ):
            steps.clear()
            self.record.note(time, "moving")
        steps.append((time, rate, down))
        if time - steps[0][0] < REST_TIME:
            return None
        times, rates, downs = map(np.array, zip(*steps))
        steps.clear()
        return self._measure(state, times, rates, downs)

    def _measure(self, state: State, times: Array, rates: Array, downs: Array) -> Measurement:
        rate, down = rates.mean(axis=0), batch.unit(downs.mean(axis=0))
        variance = rates.var(axis=0).max() / len(rates) + MIN_REST_SIGMA**2
        # The accelerometer shows how fast the rig may be tilting, to within its own noise.
        centred = times - times.mean()
        tilting = centred.dot(downs) / centred.dot(centred)
        across = variance + tilting.dot(tilting) + downs.var(axis=0).mean() / centred.dot(centred)
        # A steady turn about the vertical looks just like rest. It is taken for a bias only if it
        # is slow, or of the size of the other axes' bias, and fits what is known of it.
        residual, excess = state.bias.value - rate, rate - self._initial_bias
        sigma = (down.dot(state.marginal(state.bias)).dot(down) + variance) ** 0.5
        limit = max(MAX_VERTICAL_BIAS, 1.5 * so3.norm(np.cross(excess, down)))
        ratio = max(abs(excess.dot(down)) / limit, abs(residual.dot(down)) / (GATE_SIGMAS * sigma))
        at_rest = ratio < 1.0
        outcome = USED if at_rest else "a steady turn, not rest"
        self.record.note(float(times[-1]), outcome, so3.norm(residual), ratio)
        axes = np.array(so3.matrix(so3.between(down.tolist(), (0.0, 0.0, 1.0))))
        return Measurement(
            state.at(state.time),
            axes.dot(residual),
            {state.bias: axes},
            np.array((across, across, variance if at_rest else inf)),
            robust=False,
            moves="all" if at_rest else "tilt",
        )
