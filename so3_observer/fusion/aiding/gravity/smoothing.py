"""Turns the accelerometer, and the acceleration that positions show, into one usable direction.

In the gyro frame the accelerometer reads the gravity reference turned by a nearly constant
rotation. That stays true when both pass through the same linear filter, so both are smoothed
alike. There are two such pairs:

- *compensated*: against the gravity reference, smoothed only as much as its noise needs;
- *plain*: against (0, 0, -1), smoothed until the body's own accelerations average out.
"""

from bisect import bisect_left
from collections import deque
from math import dist, exp, inf, sqrt
from typing import NamedTuple

import numpy as np

from ....geometry import so3
from ....geometry.so3 import Floats, Vector
from ...filter.records import NOISE_MEMORY
from ...motion.strapdown import Integrals, Strapdown
from ...tuning import GATE_SIGMAS, HISTORY, MAX_SAMPLES, PATIENCE, STEP, TIMEOUT

PLAIN_TIME_CONSTANT = 0.6  # s; three such lags remove most of a hand's or a drone's accelerations
MIN_TIME_CONSTANT = 0.06  # s; about the step of the references, so that vibration is still removed
SMOOTHED_NOISE = 0.002  # rad: what the smoothing may leave of the positions' noise
MAX_REFERENCE_STEP = 0.22  # s; slower positions miss too much of the motion
FILLED_AGE = 6.0  # time constants after which three lags have forgotten their start


class Smoothed(NamedTuple):
    """A smoothed pair of vectors in units of g."""

    time: float  # the mean time of what went into it
    reference: Floats  # world frame
    measured: Floats  # gyro frame
    integrals: Integrals  # smoothed alike, so that it tells the pair's lag
    early: Floats | None = None  # of a plain pair: `measured` after the first lag only


class Smoother:
    """Three equal first-order lags on (1, reference, measured, integrals).

    Samples enter as impulses and the decay between them is exact. With uneven steps, the noise
    of differenced positions cancels only so. Dividing by the smoothed 1 keeps the gain at unity.
    """

    def __init__(self) -> None:
        self._rows = np.zeros((4, 21))  # the three lags, and the newest sample
        self._rows[3, 0] = 1.0
        self.time = self.mean_time = -inf
        self.age = 0.0  # in time constants

    def push(self, time: float, width: float, values: list[float], time_constant: float) -> None:
        """Add a sample that stands for `width` seconds."""
        x = min((time - self.time) / time_constant, 50.0) if self.time > -inf else 0.0
        decay = exp(-x)
        first = (decay, 0.0, 0.0, width / time_constant)
        second = (decay * x, decay, 0.0, 0.0)
        third = (decay * x * x / 2, decay * x, decay, 0.0)
        self._rows[3, 1:] = values
        self._rows[:3] = np.array(first + second + third).reshape(3, 4).dot(self._rows)
        self.time = time
        self.age += x
        self.mean_time = time - time_constant * min(3.0, 0.75 * self.age)

    def output(self, stage: int) -> list[float]:
        lag = self._rows[stage]
        return (lag[1:] / lag[0]).tolist()


class GravitySmoother:
    """Collects accelerometer samples and gravity references, in any order of arrival."""

    def __init__(self) -> None:
        self.jumps = 0
        self.newest: tuple[float, Floats] = (-inf, so3.DOWN)  # the last step's time and mean sample
        self._waiting: deque[tuple[float, Floats]] = deque(maxlen=MAX_SAMPLES)
        self._times: list[float] = []
        self._samples: list[tuple[float, float, float, float]] = []  # dt, and dt times the vector
        self._references: deque[tuple[float, Floats]] = deque(maxlen=MAX_SAMPLES)
        self._plain = Smoother()
        self._compensated = Smoother()
        self._previous_time = -inf  # of the reference before the first in the queue
        self._rising = (0.0, 0.0, 0.0, 0.0)  # the sums up to that first one
        self._residual: Vector | None = None
        self._position_variance = 0.0  # (m/g)^2, as measured
        self._changes: deque[float] = deque(maxlen=round(NOISE_MEMORY))
        self._skip = 0

    @property
    def position_noise(self) -> float:
        """The positions' noise on each axis in metres, as the accelerometer shows it."""
        return sqrt(self._position_variance) * so3.GRAVITY

    def add_sample(self, time: float, down_imu: Floats) -> None:
        waiting = self._waiting
        while waiting and time < waiting[-1][0]:  # A stamp that was ahead must not block the rest.
            waiting.pop()
        waiting.append((time, down_imu))

    def add_reference(self, time: float, reference_world: Floats) -> None:
        while self._references and time <= self._references[-1][0]:  # That stamp was ahead.
            self._references.pop()
        self._references.append((time, reference_world))

    def step(self, strapdown: Strapdown, quat_world_gyro: Floats) -> bool:
        """Take in what the gyro history now covers; return whether there was anything."""
        times, samples = self._times, self._samples
        first = len(times)
        self._take_waiting(strapdown)
        if len(times) == first:
            return False
        width, *total = map(sum, zip(*samples[first:]))
        mean = so3.scaled(total, 1.0 / width)
        middle = 0.5 * (times[first] + times[-1])
        self.newest = (middle, mean)
        values = [*so3.DOWN, *mean, *strapdown.integrals_at(middle)]
        self._plain.push(middle, width, values, PLAIN_TIME_CONSTANT)
        while len(self._references) >= 2 and self._references[1][0] <= times[-1]:
            self._match_reference(strapdown, quat_world_gyro)
        if times[-1] - times[0] > 2.0 * HISTORY or len(times) > MAX_SAMPLES:
            del samples[: len(times) // 2], times[: len(times) // 2]
        return True

    def compensated(self, now: float) -> Smoothed | None:
        """Return the compensated pair, if references are arriving and it has settled."""
        smoother = self._compensated
        if now - smoother.time > TIMEOUT or smoother.age < FILLED_AGE:
            return None
        values = smoother.output(2)
        return Smoothed(smoother.mean_time, values[:3], values[3:6], values[6:])

    def plain(self) -> Smoothed:
        smoother = self._plain
        early = smoother.output(0)
        values = smoother.output(2) if smoother.age > 0.0 else early
        return Smoothed(smoother.mean_time, values[:3], values[3:6], values[6:], early[3:6])

    def _take_waiting(self, strapdown: Strapdown) -> None:
        """Turn the samples that the gyro has reached into its frame."""
        waiting, stamps, quats = self._waiting, strapdown.times, strapdown.quats
        oldest, now = stamps[0], stamps[-1]
        last = self._times[-1] if self._times else None
        index = 0
        while waiting and waiting[0][0] <= now:
            time, down_imu = waiting.popleft()
            dt = 1e-3 if last is None else time - last
            if dt > STEP:
                dt = STEP
            if dt > 0.0 and time >= oldest:
                # Nearly every sample has the stamp of the gyro's next, which spares the search.
                if stamps[index] < time:
                    index += 1
                if stamps[index] < time:
                    index = bisect_left(stamps, time, index)
                quat = quats[index] if stamps[index] == time else strapdown.quat_at(time)
                x, y, z = so3.rotate(quat, down_imu)
                self._times.append(last := time)
                self._samples.append((dt, dt * x, dt * y, dt * z))

    def _match_reference(self, strapdown: Strapdown, quat_world_gyro: Floats) -> None:
        """Pair the oldest reference with the accelerometer's mean under the same triangle.

        A second difference of positions is the mean acceleration under a triangle that spans the
        neighbouring stamps, so the stamps of the references tell the observer the weights.
        """
        time, reference = self._references.popleft()
        before, after = time - self._previous_time, self._references[0][0] - time
        rising, (falling, self._rising) = self._rising, self._slopes(time, time + after)
        self._previous_time = time
        weight = rising[0] + falling[0]
        width = 0.5 * (before + after)
        if weight < 0.5 * width or max(before, after) > 3.0 * min(before, after) + STEP:
            self._restart()
            return
        if self._skip:
            self._skip -= 1
            return
        measured = so3.scaled(so3.add(rising[1:], falling[1:]), 1.0 / weight)
        noise = sqrt(6.0 * self._position_variance) / (before * after)
        # The positions have jumped if they show a whole g more than the accelerometer does.
        jumped = (
            len(self._changes) > PATIENCE
            and so3.norm(reference) - so3.norm(measured) > 1.0 + 2.0 * GATE_SIGMAS * noise
        )
        residual = so3.subtract(reference, so3.rotate(quat_world_gyro, measured))
        self._measure_noise(residual, before * after)  # Jumps that go on are noise.
        if jumped:
            self.jumps += 1
            self._compensated = Smoother()
            self._skip = 2
            return
        if width > MAX_REFERENCE_STEP:
            return
        # White position noise s at steps h leaves 0.43 s sqrt(h) / T^2.5 after three lags of T.
        needed = (0.43 * sqrt(self._position_variance * width) / SMOOTHED_NOISE) ** 0.4
        values = [*reference, *measured, *strapdown.integrals_at(time)]
        self._compensated.push(time, width, values, max(needed, MIN_TIME_CONSTANT, width))

    def _slopes(self, start: float, end: float) -> tuple[so3.Quaternion, so3.Quaternion]:
        """Return the samples' sums under a falling and under a rising ramp."""
        low, high = bisect_left(self._times, start), bisect_left(self._times, end)
        w = x = y = z = rw = rx = ry = rz = 0.0
        for time, (dt, dx, dy, dz) in zip(self._times[low:high], self._samples[low:high]):
            ramp = (time - start) / (end - start)
            w, rw = w + dt, rw + ramp * dt
            x, rx = x + dx, rx + ramp * dx
            y, ry = y + dy, ry + ramp * dy
            z, rz = z + dz, rz + ramp * dz
        return (w - rw, x - rx, y - ry, z - rz), (rw, rx, ry, rz)

    def _measure_noise(self, residual: Vector, step_squared: float) -> None:
        if self._residual is not None:
            # A change of residual is a third difference of position: 20 variances on 3 axes.
            change = dist(residual, self._residual) * step_squared
            self._changes.append(change)
            # The median forgets a glitch at once. The 1.3 turns its square into a mean square.
            self._position_variance = 1.3 * sorted(self._changes)[len(self._changes) // 2] ** 2 / 60
        self._residual = residual

    def _restart(self) -> None:
        self._compensated = Smoother()
        self._residual = None
