"""The magnetic field as a source of heading, and of nothing else."""

from bisect import bisect_right, insort
from collections.abc import Iterator
from math import atan2, exp, hypot, inf, log, pi, remainder
from typing import NamedTuple

import numpy as np

from ...geometry import so3
from ...geometry.so3 import Floats
from ..lock import recovery
from ..lock.lock import Lock, Status
from ..measurement import Measurement, SourceRecord
from ..propagation import Moment
from ..state import State
from ..tuning import (
    DISTURBANCE_TIME,
    FIELD_MEMORY,
    FIELD_SIGMA,
    LARGE_ANGLE,
    MAX_SAMPLES,
    SMALL_ANGLE,
    STEP,
    STRENGTH_GATE,
    TIMEOUT,
)


class Field(NamedTuple):
    log_strength: float
    dip: float  # rad below the horizon

    def unlikeness(self, other: "Field") -> float:
        """Return the larger of the two differences, each over its gate."""
        return max(
            abs(self.log_strength - other.log_strength) / STRENGTH_GATE,
            abs(self.dip - other.dip) / LARGE_ANGLE,
        )

    def toward(self, other: "Field", share: float) -> "Field":
        return Field(*(mine + share * (theirs - mine) for mine, theirs in zip(self, other)))


class MagnetometerSource:
    """It learns the field while markers hold the heading, and else holds the heading itself."""

    name = "magnetometer"

    def __init__(self, state: State) -> None:
        self.record = SourceRecord("rad")
        # Where the field points in the world: north at first, then as markers show.
        self._azimuth = 0.5 * pi - state.settings.magnetic_declination
        self._learnt_for = 0.0  # s of markers behind that
        self._waiting: list[tuple[float, Floats]] = []
        self._known: Field | None = None
        self._rival = Field(0.0, 0.0)
        self._known_age = self._rival_age = 0.0
        self._time = self._disturbed_time = -inf

    def add(self, time: float, field_imu: Floats) -> None:
        insort(self._waiting, (time, field_imu))
        del self._waiting[MAX_SAMPLES:]

    def heading_variance(self, lock: Lock, now: float) -> float:
        """Return the error of magnetic north, which no averaging removes, while it is relied on."""
        return 0.0 if lock.heading_observed(now) or self._learnt_for else FIELD_SIGMA**2

    def forget_times(self) -> None:
        self._waiting.clear()

    def due(self) -> float:
        return self._waiting[0][0] + STEP if self._waiting else inf

    def measure(self, state: State, lock: Lock) -> Iterator[Measurement]:
        """Take the mean of one step's samples, in the gyro frame."""
        strapdown, count = state.strapdown, bisect_right(self._waiting, (self.due(),))
        samples = [
            (time, *so3.rotate(strapdown.quat_at(time), field))
            for time, field in self._waiting[:count]
            if time >= strapdown.times[0]
        ]
        del self._waiting[: max(count, 1)]
        if not (samples and lock.gravity.level):
            return
        time, *mean = (sum(column) / len(samples) for column in zip(*samples))
        moment = state.at(time)
        x, y, z = field = so3.rotate(moment.quat_world_gyro, mean)
        strength, dt, self._time = hypot(x, y, z), min(abs(time - self._time), TIMEOUT), time
        if not hypot(x, y) > SMALL_ANGLE * strength:  # as near the magnetic poles
            self.record.note(time, "left out: the field is vertical")
            return
        ratio = self._compare(Field(log(strength), atan2(-z, hypot(x, y))), dt)
        if ratio > 1.0:
            self._disturbed_time = time
        if abs(time - self._disturbed_time) < 0.5 * TIMEOUT:  # A disturbance's edges pass the gate.
            ratio = max(ratio, 1.01)
            outcome = "left out: the field's strength or dip is disturbed"
            self.record.note(time, outcome, ratio * LARGE_ANGLE, ratio)
            return
        density = state.settings.magnetometer_noise**2
        density += DISTURBANCE_TIME * (ratio * STRENGTH_GATE) ** 2
        measurement = heading_measurement(state, moment, field, self._azimuth, density / dt)
        error, observed = measurement.residual[0], lock.heading_observed(state.now)
        if lock.trusted and observed:
            self._learnt_for = min(self._learnt_for + dt, FIELD_MEMORY)
            self._azimuth += error * dt / self._learnt_for
            self.record.note(time, "learning the field from the markers")
        elif lock.state is Status.TILT_ONLY or (lock.state is Status.LOST and self._learnt_for):
            if not recovery.start_from_field(state, lock, error):
                yield measurement
        # Once markers have set the world's axes, the field counts only if they have shown it.
        elif not observed and (self._learnt_for or lock.marker_time == -inf):
            yield measurement

    def _compare(self, field: Field, dt: float) -> float:
        """Return how unlike the known field this one is; a steady rival takes its place in time."""
        if field.unlikeness(self._rival) < 1.0:
            self._rival_age += dt
            self._rival = self._rival.toward(field, 1.0 - exp(-dt / FIELD_MEMORY))
        else:
            self._rival, self._rival_age = field, 0.0
        ratio = inf if self._known is None else field.unlikeness(self._known)
        # A field that was known only briefly, as at a start beside a magnet, gives way sooner.
        outlasted = self._rival_age >= min(FIELD_MEMORY, self._known_age)
        if self._known is None or (ratio > 1.0 and outlasted):
            self._known, self._known_age, ratio = self._rival, 0.0, 0.0
        if ratio <= 1.0:
            self._known_age += dt
            self._known = self._known.toward(field, dt / min(self._known_age, FIELD_MEMORY))
        return ratio


def heading_measurement(
    state: State, moment: Moment, field_world: Floats, azimuth: float, variance: float
) -> Measurement:
    """Measure the field's azimuth. The tilt is taken as known, so that a magnet never moves it."""
    x, y, z = field_world
    error = remainder(atan2(y, x) - azimuth, 2.0 * pi)
    variance *= 1.0 + z * z / (x * x + y * y)  # Only the horizontal part shows the heading.
    jacobians = {state.attitude: np.array([[0.0, 0.0, 1.0]])}
    return Measurement(moment, np.array([error]), jacobians, np.array([variance]), moves="heading")
