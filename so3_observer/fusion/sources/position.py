"""External positions as a source of the inertial filter."""

from collections import deque
from math import inf
from typing import NamedTuple

import numpy as np

from ...geometry.so3 import Floats
from ..evidence import HEADING, POSITION, USED, Evidence, SourceRecord
from ..gains import RICCATI
from ..inertial_state import InertialState
from ..state import ROUGH_VARIANCE

GATE_SIGMAS = 4.0  # beyond it a position is weighed down; it is never shut out for good
LEAST_SIGMA = 0.003  # m; lever arms and clocks are seldom better
ROUGH_SIGMA = 0.03  # m; more than the IMU drifts in the 0.2 s by which the state may lag
STEP = 0.045  # s; faster positions add little but work
MAX_LINEAR_POSITION_SIGMA = 3.0  # m; a position less certain must be found afresh
KEPT = 8  # fixes, from which a handover finds the velocity


class Fix(NamedTuple):
    time: float
    position: Floats  # of the IMU, m
    variances: Floats  # m^2 on each axis


class PositionSource:
    def __init__(self, record: SourceRecord) -> None:
        self.record = record
        self.recent: deque[Fix] = deque(maxlen=KEPT)

    def add(self, fix: Fix) -> bool:
        """Keep a fix, unless the last is too close to it."""
        due = not 0.0 <= fix.time - (self.recent[-1].time if self.recent else -inf) < STEP
        if due:
            self.recent.append(fix)
        return due

    def fuse(self, state: InertialState, fix: Fix, heading_known: bool) -> bool:
        """Return whether the fix was used. With no heading, the IMU's axes are not the world's."""
        if fix.time < state.strapdown.times[0]:
            return False
        if not (
            state.placed or (heading_known and state.covariance[HEADING, HEADING] < ROUGH_VARIANCE)
        ):
            self.record.note(fix.time, "waiting for a heading")
            return False
        # Images from before this fix are still to come, and count for less behind the state. A
        # rough fix loses nothing by being carried back to it instead.
        if max(fix.variances) < ROUGH_SIGMA**2 or not state.placed:
            state.advance(fix.time)
        if not state.placed:
            state.place(fix.position, fix.time, MAX_LINEAR_POSITION_SIGMA**2 + max(fix.variances))
        state.correct(self._evidence(state, fix), RICCATI)
        return True

    def _evidence(self, state: InertialState, fix: Fix) -> Evidence:
        moment = state.at(fix.time)
        residual = np.subtract(moment.position, fix.position)
        rows = moment.transition[POSITION]
        noise = np.diag(fix.variances) + LEAST_SIGMA**2 * np.eye(3)
        expected = rows.dot(state.covariance).dot(rows.T) + noise
        ratio = float(residual.dot(np.linalg.solve(expected, residual))) ** 0.5 / GATE_SIGMAS
        if ratio > 1.0:
            noise += expected * (ratio**4 - 1.0)
        outcome = USED if ratio <= 1.0 else "weighed down: it disagrees with the estimate"
        self.record.note(fix.time, outcome, float(np.linalg.norm(residual)), ratio)
        information = np.linalg.inv(noise)
        return Evidence(moment, POSITION, information, information.dot(residual))
