"""External positions as a source. While the position is given, they are in the references."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ...geometry.so3 import Floats
from .. import recovery
from ..estimator import Estimator, Source
from ..filter.measurement import Measurement
from ..filter.records import USED
from ..filter.update import update
from ..motion.propagation import Moment
from ..motion.state import State
from ..tuning import LARGE_ANGLE, TIMEOUT

MIN_POSITION_SIGMA = 0.003  # m; lever arms and clocks are seldom better
MIN_FIX_STEP = 0.04  # s; faster positions add little but work


class Fix(NamedTuple):
    time: float
    position: Floats  # of the IMU, m
    variances: Floats  # m^2 on each axis


class PositionSource(Source):
    def __init__(self, estimator: Estimator) -> None:
        super().__init__(estimator, "position", "m")
        self.newest: Fix | None = None
        self._given: deque[Fix] = deque(maxlen=round(0.5 * TIMEOUT / MIN_FIX_STEP))

    def add(self, fix: Fix) -> None:
        if self.newest and 0.0 <= fix.time - self.newest.time < MIN_FIX_STEP:
            return
        self.newest = fix
        if self.state.position in self.state:
            self.queue.put(fix.time, self, fix)
            return
        self.record.note(fix.time, USED)
        self._given.append(fix)
        while fix.time - self._given[0].time > 0.5 * TIMEOUT:
            self._given.popleft()

    def hand_over(self) -> None:
        """Start an estimated position from the last ones that were given."""
        while self._given:
            fix = self._given.popleft()
            self.queue.put(fix.time, self, fix)

    def forget_times(self) -> None:
        self.queue.drop(self)
        self._given.clear()
        self.newest = None

    def apply(self, sample: Fix) -> None:
        state, lock, (time, position, variances) = self.state, self.lock, sample
        if time < state.strapdown.times[0] or state.position not in state:
            return
        # Without a heading the IMU's axes are not the world's.
        if not state.placed and lock.heading_known and state.heading_variance < LARGE_ANGLE**2:
            recovery.place(state, position, time, recovery.MAX_POSITION_SIGMA**2 + max(variances))
        if state.placed:
            update(state, position_measurement(state, state.at(time), sample), self.record)
            lock.position_time = self.record.last_used
        else:
            self.record.note(time, "waiting for a heading")


def position_measurement(state: State, moment: Moment, fix: Fix) -> Measurement:
    residual = np.subtract(moment.position, fix.position)
    variances = np.add(fix.variances, MIN_POSITION_SIGMA**2)
    return Measurement(moment, residual, {state.position: np.eye(3)}, variances)
