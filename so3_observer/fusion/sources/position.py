"""External positions as a source, while the position is in the state."""

from collections import deque
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from ...geometry.so3 import Floats
from ..lock import recovery
from ..lock.lock import Lock
from ..measurement import USED, Measurement, SourceRecord
from ..propagation import Moment
from ..state import State
from ..tuning import HISTORY, MIN_POSITION_SIGMA, NODE_STEP, TIMEOUT


class Fix(NamedTuple):
    time: float
    position: Floats  # of the IMU, m
    variances: Floats  # m^2 on each axis


class PositionSource:
    name = "position"

    def __init__(self, state: State) -> None:
        self.record = SourceRecord("m")
        self.newest: Fix | None = None
        self._state = state
        self._waiting: deque[Fix] = deque(maxlen=round(HISTORY / NODE_STEP))

    def add(self, fix: Fix) -> None:
        """Keep a fix, unless the last is too close to it: faster ones add little but work."""
        if self.newest and 0.0 <= fix.time - self.newest.time < NODE_STEP:
            return
        self.newest, waiting = fix, self._waiting
        waiting.append(fix)
        if self._state.position not in self._state:  # It is in the reference directions.
            self.record.note(fix.time, USED)
            while fix.time - waiting[0].time > 0.5 * TIMEOUT:  # The rest serve for a handover.
                waiting.popleft()

    def forget_times(self) -> None:
        self._waiting.clear()
        self.newest = None

    def due(self) -> float:
        wanted = self._waiting and self._state.position in self._state
        return self._waiting[0].time if wanted else inf

    def measure(self, state: State, lock: Lock) -> Iterator[Measurement]:
        fix = self._waiting.popleft()
        if fix.time < state.strapdown.times[0]:
            return
        if not state.placed:
            recovery.start_from_fix(state, lock, fix.position, fix.time, max(fix.variances))
        if state.placed:
            yield position_measurement(state, state.at(fix.time), fix)
        else:
            self.record.note(fix.time, "waiting for a heading")


def position_measurement(state: State, moment: Moment, fix: Fix) -> Measurement:
    residual = np.subtract(moment.position, fix.position)
    variances = np.add(fix.variances, MIN_POSITION_SIGMA**2)
    return Measurement(moment, residual, {state.position: np.eye(3)}, variances)
