"""The wheels' motion beside what the gyro, the accelerometer and the camera have seen of it.

All is raw data in the base's level plane, where a vector is the complex number x + iy.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..fusion.aiding.markers.views import MarkerFrame
from ..fusion.aiding.wheels import Travel
from ..fusion.motion.strapdown import Strapdown
from ..fusion.tuning import LARGE_ANGLE, MAX_SAMPLES, TIMEOUT
from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import ORIGIN, compose, invert
from ..models.wheels import FIRST_SLIP, mean_twists

BIN, MEMORY = 0.25, 40.0  # s over which the IMU is averaged, and for which all is kept
CHUNK = 32  # bins, over which the accelerometer's bias and the floor's slope are constant
SPAN = 4  # bins from one row of the accelerometer to the next
RATE_NOISE, FORCE_NOISE = 0.01, 0.01  # rad/s of a bin and m/s^2 of a row, at the least
SLIP_RATE = 0.1  # rad/s; wheels whose rate of turn is further from the gyro's are slipping
PLACE_NOISE, SIZE_NOISE = 0.015, 0.001  # m of a marker's place, and rad of its apparent size


class Rows(NamedTuple):
    """One sensor's rows, in units of its noise: seen = `predicted` + an unknown x `pivot`."""

    seen: Array
    forward: Array  # what the wheels' x velocity predicts
    sideways: Array  # what their y velocity would, if it were along x
    lever: Array  # what turning adds at that sensor's position
    pivot: Array

    def predicted(self, axes: Array) -> Array:
        """`axes` are the true velocities for a unit reading along x, and along y."""
        return axes[0] * self.forward + axes[1] * self.sideways + self.lever


class OdometryEvidence:
    def __init__(self) -> None:
        self.mount = ORIGIN  # T_imu_base
        self.lead = 0.0  # s by which the wheels' newest stamp is ahead of the IMU's
        self._travels: deque[tuple[float, ...]] = deque(maxlen=MAX_SAMPLES)
        self._bins: deque[tuple[float, ...]] = deque(maxlen=round(MEMORY / BIN))
        self._time = -np.inf
        self._anchors: dict[str, tuple[int, float, complex]] = {}
        self._legs: deque[tuple[complex, ...]] = deque(maxlen=round(MEMORY / TIMEOUT))

    def add_travel(self, travel: Travel, now: float) -> None:
        travels, self.mount, self.lead = self._travels, travel.mount, travel.end - now
        while travels and travels[-1][1] > travel.start:
            travels.pop()
        travels.append((travel.start, travel.end, *travel.velocity, *travel.rate))
        while travels[0][0] < travel.end - MEMORY:
            travels.popleft()

    def add_imu(self, strapdown: Strapdown) -> None:
        start, end = self._time, self._time + BIN
        if start < strapdown.times[0]:
            self._time = strapdown.times[-1]
        elif end <= strapdown.times[-1]:
            self._time, rate = end, strapdown.measured_rate(start, end)
            if rate and strapdown.force_at(end):
                self._bins.append((start, *rate, *strapdown.mean_force(start, end)))
                return
        else:
            return
        self._bins.clear()

    def add_image(self, image: MarkerFrame) -> None:
        """A marker's bearing and apparent size give its place, whatever its pose in the map."""
        id_, since, first = self._anchors.get(image.camera, (-1, -np.inf, 0j))
        if 0.0 <= image.time - since < TIMEOUT:
            return
        if not (views := [view for view in image.views if view.corner_rays]):
            return
        view = min(views, key=lambda item: item.id != id_)
        a, b, c, d = np.array(view.corner_rays)
        size = so3.norm(so3.subtract(*view.corner_points[:2])) + 1e-9
        distance = 2.0 * size / (np.linalg.norm((b + c - a - d, a + b - c - d), 2) + 1e-9)
        lever, quat = compose(invert(self.mount), (image.lever_arm, so3.IDENTITY))
        place = distance * complex(*so3.rotate(quat, view.ray)[:2])
        if view.id == id_ and 0.0 < image.time - since < 2.0 * TIMEOUT:
            noise = PLACE_NOISE + SIZE_NOISE * distance**2 / size
            self._legs.append((since, image.time, first, place, complex(*lever[:2]), noise))
        self._anchors[image.camera] = (view.id, image.time, place)

    def freeze(self, longest_lag: float) -> "Window | None":
        """Return the data as arrays, if the wheels have moved in it."""
        if len(self._travels) < 2 or not self._bins:
            return None
        travels, bins = np.array(self._travels), np.array(self._bins)
        bins = bins[bins[:, 0] + BIN + longest_lag < travels[-1, 1]]
        if len(bins) < CHUNK // 2 or not travels[:, 2:].any():
            return None
        legs = np.reshape(self._legs, (-1, 6)).astype(complex)
        legs = legs[(legs[:, 0].real > bins[0, 0]) & (legs[:, 1].real < bins[-1, 0] + BIN)]
        lever, quat = invert(self.mount)
        rates, forces = batch.rotate(quat, bins[:, 1:4]), batch.rotate(quat, bins[:, 4:])
        return Window(travels, bins[:, 0], rates, forces, legs, complex(*lever[:2]))


class Window(NamedTuple):
    travels: Array  # rows of start, end and the wheels' twist
    times: Array  # the start of each bin
    rates: Array  # the gyro's means, in the base's axes
    forces: Array
    legs: Array  # about a second each: start, end, the marker's position at both, lever arm, noise
    lever: complex  # from the base to the IMU

    def twists(self, lag: float) -> tuple[Array, Array]:
        """Return the wheels' mean twist in each bin, and whether they cover it."""
        return mean_twists(self.travels, self.times + lag, self.times + lag + BIN)

    def is_level(self) -> bool:
        """Whether the base stays on a floor. A tracking camera's body may lie any way."""
        cosines = batch.unit(self.forces + 1e-12)[:, 2]
        return bool(np.percentile(cosines, 10) > np.cos(2.0 * LARGE_ANGLE))

    def best_lag(self, lags: Array) -> float:
        """Return the lag at which the wheels' turns and speed correlate best with the IMU."""
        starts = (self.times + lags[:, None]).ravel()
        twists = mean_twists(self.travels, starts, starts + BIN)[0].reshape(len(lags), -1, 6)
        pairs = (
            (twists[..., 5], self.rates[:, 2] / RATE_NOISE),
            (np.gradient(twists[..., 0], axis=1), self.forces[:, 0] / FORCE_NOISE),
        )
        explained = np.zeros(len(lags))
        for wheels, imu in pairs:
            wheels = wheels - wheels.mean(axis=1, keepdims=True)
            explained += wheels.dot(imu) ** 2 / (np.square(wheels).sum(axis=1) + 1e-6)
        return float(lags[explained.argmax()])

    def turning(self, twists: Array, known: Array) -> tuple[Array, float, Array]:
        """Fit the gyro to the wheels' rate of turn, robustly against a slip.

        Return its gain on each axis, its bias about z, and each bin's miss in rad/s.
        """
        slopes, misses = np.column_stack((twists[:, 5], np.ones(len(twists)))), 0.0 * self.times
        for _ in range(4):
            weighted = slopes.T * known / (1.0 + (2.0 * misses / SLIP_RATE) ** 2)
            values = np.linalg.solve(weighted @ slopes + 1e-6 * np.eye(2), weighted @ self.rates)
            misses = known * (self.rates[:, 2] - slopes @ values[:, 2])
        return values[0], values[1, 2], misses

    def accelerations(self, twists: Array, known: Array, rate: Array) -> Rows:
        """Compare the accelerometer with dv/dt + rate x v. `rate` is that about the vertical."""
        size = np.median(np.linalg.norm(self.forces, axis=1)) / so3.GRAVITY
        tilt = BIN * (self.rates.cumsum(axis=0) - 0.5 * self.rates).dot((1j, -1.0, 0.0))
        forces = self.forces.dot((1.0, 1j, 0.0)) / size - so3.GRAVITY * tilt
        speeds = np.column_stack((twists[:, :2], 1j * rate * self.lever, 1j * rate))
        table = np.column_stack((forces, 1j * rate[:, None] * speeds))
        table = 0.25 * (table[:-2] + table[2:]) + 0.5 * table[1:-1]
        table[:, 1:] += (speeds[2:] - speeds[:-2]) / (2.0 * BIN)
        rows = np.flatnonzero(known[:-2] & known[1:-1] & known[2:])
        heading, parts = BIN * rate.cumsum()[1:-1], [table[:0]]
        for chunk in np.array_split(rows, len(rows) // CHUNK + 1):
            # Bias, a drift of the tilt, and a slope on which the base turns, explain what they can.
            free = np.column_stack((chunk**0, chunk - chunk[:1], np.exp(-1j * heading[chunk])))
            weights = np.linalg.solve(free.conj().T @ free + 1e-3 * np.eye(3), free.conj().T)
            parts.append(table[chunk] - free @ (weights @ table[chunk]))
        # Differencing amplifies the wheels' noise, which would pass for too large a scale. So the
        # rows are smoothed, and wheels that are rougher than usual are given their own noise.
        table, window = (
            np.pad(np.concatenate(parts), ((SPAN, SPAN + 1), (0, 0))),
            np.hanning(2 * SPAN + 3),
        )
        rows = sliding_window_view(table, 2 * SPAN + 1, axis=0)[::SPAN] @ window[1:-1]
        usual = 0.5 * FIRST_SLIP * np.linalg.norm(twists[:, :2], axis=1).mean()
        bends = np.linalg.norm(np.diff(twists[:, :2], 2, axis=0), axis=1)
        measured = np.median(bends) / 1.65  # That is the median for white noise of sigma 1.
        slip = max(usual, measured) / (SPAN * BIN)
        return Rows(*rows.T / (window.sum() * np.hypot(FORCE_NOISE, slip)))

    def displacements(self, twists: Array, known: Array, rate: Array) -> Rows:
        """Compare how far the camera has moved past a marker with how far the wheels have."""
        edges, heading = np.r_[self.times, self.times[-1] + BIN], BIN * np.r_[0.0, rate.cumsum()]
        steps = BIN * twists[:, :2] * np.exp(0.5j * (heading[1:] + heading[:-1]))[:, None]
        sums = np.column_stack((heading, np.pad(np.c_[steps, ~known].cumsum(0), ((1, 0), (0, 0)))))
        start, end, first, last, lever, noise = self.legs.T
        before, after = (
            np.array([np.interp(at.real, edges, part) for part in sums.T]) for at in (start, end)
        )
        change = after - before
        turn, back = np.exp(1j * change[0]), np.exp(-1j * before[0])
        table = (first - turn * last, *(back * change[1:3]), (turn - 1.0) * lever, turn - 1.0)
        noise = np.hypot(noise.real, 2.0 * FIRST_SLIP * np.abs(table[0]))
        return Rows(*(np.array(table) / noise)[:, change[3] == 0.0])
