"""The magnetic field as a source of heading, and of nothing else."""

from math import atan2, exp, hypot, inf, log, pi, radians, remainder
from typing import NamedTuple

import numpy as np

from ...geometry import so3
from ...geometry.batch import Array
from ...geometry.so3 import Floats
from ..estimator import Estimator, Source
from ..filter.measurement import Measurement
from ..filter.update import update
from ..lock import Event, Status
from ..motion.propagation import Moment
from ..motion.state import State
from ..tuning import LARGE_ANGLE, MAX_SAMPLES, SMALL_ANGLE, STEP, TIMEOUT

STRENGTH_GATE = 0.1  # share by which a disturbed field differs from the known one, as in VQF
FIELD_MEMORY = 20.0  # s over which the known field follows, and in which a new one replaces it
DISTURBANCE_TIME = 10.0  # s for which a disturbance below the gates is taken to last
FIELD_SIGMA = radians(1.5)  # of a magnetic heading indoors, however long it is averaged

Samples = list[tuple[float, Floats]]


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


class MagnetometerSource(Source):
    """It learns the field while markers hold the heading, and else holds the heading itself."""

    def __init__(self, estimator: Estimator) -> None:
        super().__init__(estimator, "magnetometer", "rad")
        # Where the field points in the world: north at first, then as markers show.
        self._azimuth = 0.5 * pi - self.state.settings.magnetic_declination
        self._learnt_for = 0.0  # s of markers behind that
        self._step: Samples = []  # the newest step's, which is in the queue already
        self._known: Field | None = None
        self._rival = Field(0.0, 0.0)
        self._known_age = self._rival_age = 0.0
        self._time = self._disturbed_time = -inf

    def add(self, time: float, field_imu: Floats) -> None:
        if not (self._step and 0.0 <= time - self._step[0][0] < STEP):
            self._step = []
            self.queue.put(time + STEP, self, self._step)
        if len(self._step) < MAX_SAMPLES:
            self._step.append((time, field_imu))

    def add_unmodelled(self, covariance: Array) -> None:
        """Add the error of magnetic north, which no averaging removes, while it is relied on."""
        if not (self.lock.heading_observed(self.state.now) or self._learnt_for):
            covariance[2, 2] += FIELD_SIGMA**2

    def forget_times(self) -> None:
        self.queue.drop(self)
        self._step = []

    def apply(self, sample: Samples) -> None:
        """Take the mean of one step's samples, in the gyro frame."""
        state, lock, strapdown = self.state, self.lock, self.state.strapdown
        samples = [
            (time, *so3.rotate(strapdown.quat_at(time), field))
            for time, field in sample
            if time >= strapdown.times[0]
        ]
        sample.clear()
        if not (samples and lock.level):
            return
        time, *mean = (sum(column) / len(samples) for column in zip(*samples))
        moment = state.at(time)
        x, y, z = field = so3.rotate(moment.quat_world_gyro, mean)
        strength, dt, self._time = hypot(x, y, z), min(abs(time - self._time), TIMEOUT), time
        if not dt:  # A repeated stamp brings nothing new.
            return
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
            if state.heading_variance > LARGE_ANGLE**2:
                state.set_heading(-error, LARGE_ANGLE**2)
            else:
                update(state, measurement, self.record)
            lock.handle(Event.NORTH_FOUND)
        # Once markers have set the world's axes, the field counts only if they have shown it.
        elif not observed and (self._learnt_for or lock.marker_time == -inf):
            update(state, measurement, self.record)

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
