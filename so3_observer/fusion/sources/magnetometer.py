"""The magnetic field as a source of heading, and of nothing else."""

from collections import deque
from math import atan2, exp, hypot, inf, log, pi, radians, remainder
from typing import NamedTuple

import numpy as np

from ...geometry import so3
from ...geometry.so3 import Floats
from ..evidence import HEADING, USED, Evidence, Moment, SourceRecord
from ..gains import RICCATI
from ..lock import Event, Lock, State
from ..state import ROUGH_VARIANCE, AttitudeState
from ..strapdown import MAX_SAMPLES

# A field that differs from the known one by more than these is disturbed. They are VQF's limits.
STRENGTH_GATE = 0.1  # as a share, so that any unit will do
DIP_GATE = radians(10.0)
FIELD_MEMORY = 20.0  # s over which the known field follows the undisturbed samples
QUIET_TIME = 0.5  # s after a disturbance, since its edges pass the gates
NEW_FIELD_TIME = 20.0  # s of turning in a steady new field that make it the known one
STILL_SHARE = 0.2  # of that speed at rest, where a magnet nearby looks steady too
TURNING = radians(20.0)  # a second
DISTURBANCE_TIME = 10.0  # s for which a disturbance below the gates is taken to last
LASTING_SIGMA = radians(1.5)  # of a magnetic heading indoors, however long it is averaged
GATE_SIGMAS = 4.0
LEAST_HORIZONTAL = 0.05  # of the field's strength; near the magnetic poles there is no heading
_HEADING_ROW = [HEADING]


class Field(NamedTuple):
    log_strength: float
    dip: float  # rad below the horizon

    def unlikeness(self, other: "Field") -> float:
        """Return the larger of the two differences, each over its gate."""
        return max(
            abs(self.log_strength - other.log_strength) / STRENGTH_GATE,
            abs(self.dip - other.dip) / DIP_GATE,
        )

    def toward(self, other: "Field", share: float) -> "Field":
        return Field(*(mine + share * (theirs - mine) for mine, theirs in zip(self, other)))


class Reading(NamedTuple):
    """The mean of a step's samples, by the present estimate."""

    moment: Moment
    azimuth: float  # rad from the world's x toward its y
    horizontal: float  # the share of the field that shows the heading
    disturbance: float  # rad by which the field is unlike the known one
    dt: float


class MagnetometerSource:
    """`azimuth` is where the field points in the world: north at first, then as markers show."""

    def __init__(self, record: SourceRecord, declination: float) -> None:
        self.record = record
        self.azimuth = 0.5 * pi - declination
        self.learnt_for = 0.0  # s of markers behind `azimuth`
        self._waiting: deque[tuple[float, Floats]] = deque(maxlen=MAX_SAMPLES)
        self._known: Field | None = None
        self._rival = Field(0.0, 0.0)
        self._known_age = self._rival_age = 0.0
        self._time = self._disturbed_time = -inf

    def add(self, time: float, field_imu: Floats) -> None:
        self._waiting.append((time, field_imu))

    def fuse(self, state: AttitudeState, lock: Lock, markers_used: bool) -> None:
        """Learn the field while markers hold the heading, and else let it hold the heading.

        Once markers have set the world's axes, the field counts only if they have shown it.
        """
        reading = self._read(state)
        if reading is None:
            return
        observed = lock.heading_observed(state.strapdown.times[-1])
        if lock.trusted and observed:
            self._learn(reading)
        elif lock.state is State.TILT_ONLY or (lock.state is State.LOST and self.learnt_for):
            if state.covariance[HEADING, HEADING] > ROUGH_VARIANCE:
                state.set_heading(-self._error(reading), ROUGH_VARIANCE)
            else:
                state.correct(self._evidence(state, reading), RICCATI)
            lock.handle(Event.NORTH_FOUND)
        elif not observed and (self.learnt_for or not markers_used):
            state.correct(self._evidence(state, reading), RICCATI)

    def _read(self, state: AttitudeState) -> Reading | None:
        """Return the samples since the last step as one reading, unless they are disturbed."""
        strapdown, waiting, samples = state.strapdown, self._waiting, []
        while waiting and waiting[0][0] <= strapdown.times[-1]:
            time, field = waiting.popleft()
            if time >= strapdown.times[0]:
                samples.append((time, *so3.rotate(strapdown.quat_at(time), field)))
        if not samples:
            return None
        time, *mean = (sum(column) / len(samples) for column in zip(*samples))
        moment = state.at(time)
        x, y, z = so3.rotate(moment.quat_world_gyro, mean)
        strength, dt, self._time = hypot(x, y, z), min(abs(time - self._time), 1.0), time
        if not hypot(x, y) > LEAST_HORIZONTAL * strength:
            self.record.note(time, "left out: the field is vertical")
            return None
        turning = so3.norm(so3.subtract(strapdown.gyro, strapdown.bias)) > TURNING
        ratio = self._compare(Field(log(strength), atan2(-z, hypot(x, y))), dt, turning)
        if ratio > 1.0:
            self._disturbed_time = time
        if time - self._disturbed_time < QUIET_TIME:
            outcome = "left out: the field's strength or dip is disturbed"
            self.record.note(time, outcome, ratio * DIP_GATE, max(ratio, 1.01))
            return None
        return Reading(moment, atan2(y, x), hypot(x, y) / strength, ratio * STRENGTH_GATE, dt)

    def _error(self, reading: Reading) -> float:
        """Return the heading's error in radians, if the field is right."""
        return remainder(reading.azimuth - self.azimuth, 2.0 * pi)

    def _learn(self, reading: Reading) -> None:
        """Take the field's direction from an estimate whose heading the markers fix."""
        error = self._error(reading)
        self.learnt_for = min(self.learnt_for + reading.dt, FIELD_MEMORY)
        self.azimuth += error * reading.dt / self.learnt_for
        self.record.note(reading.moment.time, "learning the field from the markers")

    def _evidence(self, state: AttitudeState, reading: Reading) -> Evidence:
        error, noise = self._error(reading), state.strapdown.settings.magnetometer_noise
        density = (noise**2 + DISTURBANCE_TIME * reading.disturbance**2) / reading.horizontal**2
        variance = density / reading.dt
        ratio = abs(error) / (variance + state.covariance[HEADING, HEADING]) ** 0.5 / GATE_SIGMAS
        variance *= max(ratio, 1.0) ** 2
        self.record.note(reading.moment.time, USED, abs(error), ratio)
        information = np.array([[1.0 / variance]])
        return Evidence(
            reading.moment, _HEADING_ROW, information, information[0] * error, moves="heading"
        )

    def _compare(self, field: Field, dt: float, turning: bool) -> float:
        """Return how unlike the known field this one is; a steady rival takes its place in time."""
        if field.unlikeness(self._rival) < 1.0:
            self._rival_age += dt * (1.0 if turning else STILL_SHARE)
            self._rival = self._rival.toward(field, 1.0 - exp(-dt / FIELD_MEMORY))
        else:
            self._rival, self._rival_age = field, 0.0
        ratio = inf if self._known is None else field.unlikeness(self._known)
        # A field that was known only briefly, as at a start beside a magnet, gives way sooner.
        outlasted = self._rival_age >= min(NEW_FIELD_TIME, self._known_age)
        if self._known is None or (ratio > 1.0 and outlasted):
            self._known, self._known_age, ratio = self._rival, 0.0, 0.0
        if ratio <= 1.0:
            self._known_age += dt
            self._known = self._known.toward(field, dt / min(self._known_age, FIELD_MEMORY))
        return ratio
