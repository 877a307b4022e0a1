"""The recent attitude by the gyro alone, which relates a late measurement to the present.

The *gyro frame* is the world as the gyro keeps it: it drifts slowly, and no correction moves it.
"""

from bisect import bisect_left
from operator import sub

from ..geometry import so3
from ..geometry.so3 import Floats, Quaternion, Vector

HISTORY = 4.0  # s; positions at 1 Hz give references that are about this late
MAX_SAMPLES = 40_000
DRIFT_STEP = 0.04  # s between the nodes of the drift integral

Drift = list[float]
"""The integrals of R_gyro_imu (9 numbers by rows) and of R_gyro_imu bias (3) over time."""


class Strapdown:
    """A history of R_gyro_imu, with the integrals that tell how a new bias would change it."""

    def __init__(self, time: float, quat_gyro_imu: Quaternion) -> None:
        self.times = [time]
        self.quats = [quat_gyro_imu]
        self._node_times = [time]
        self._nodes: list[Drift] = [[0.0] * 12]
        self._node_quat = quat_gyro_imu

    def append(self, time: float, quat_gyro_imu: Quaternion, bias: Vector) -> None:
        times = self.times
        times.append(time)
        self.quats.append(quat_gyro_imu)
        if time - self._node_times[-1] >= DRIFT_STEP:
            self.drift_now(bias)
        if time - times[0] > 1.5 * HISTORY or len(times) > MAX_SAMPLES:
            self._forget(time - HISTORY)

    def drift_now(self, bias: Vector) -> Drift:
        """Return the integrals up to the newest sample. Call this before the bias changes."""
        dt = self.times[-1] - self._node_times[-1]
        if dt > 0.0:
            (ax, ay, az, aw), (bx, by, bz, bw) = self._node_quat, self.quats[-1]
            sign = 1.0 if ax * bx + ay * by + az * bz + aw * bw >= 0.0 else -1.0
            middle = so3.normalize((ax + sign * bx, ay + sign * by, az + sign * bz, aw + sign * bw))
            x, y, z = so3.matrix(middle)
            rates = x + y + z + so3.rotate(middle, bias)
            self._nodes.append([old + dt * rate for old, rate in zip(self._nodes[-1], rates)])
            self._node_times.append(self.times[-1])
            self._node_quat = self.quats[-1]
        return self._nodes[-1]

    def drift_at(self, time: float) -> Drift:
        """Return the integrals at a past time; `drift_now` brings them up to date."""
        before, after, fraction = _bracket(self._node_times, time)
        return [a + fraction * (b - a) for a, b in zip(self._nodes[before], self._nodes[after])]

    def quat_at(self, time: float) -> Quaternion:
        index = bisect_left(self.times, time, 0, len(self.times) - 1)
        if self.times[index] == time:  # The accelerometer shares the gyro's stamps.
            return self.quats[index]
        before, after, fraction = _bracket(self.times, time)
        return so3.slerp(self.quats[before], self.quats[after], fraction)

    def _forget(self, oldest: float) -> None:
        count = max(bisect_left(self.times, oldest), len(self.times) - MAX_SAMPLES // 2)
        del self.times[:count], self.quats[:count]
        count = max(bisect_left(self._node_times, self.times[0]) - 1, 0)
        del self._node_times[:count], self._nodes[:count]


def since(then: Drift, now: Drift) -> Drift:
    return list(map(sub, now, then))


def bias_turn(lag: Floats, bias: Floats) -> Quaternion:
    """Return the turn of an old gyro-frame vector, had `bias` been in use over the `lag` since."""
    x, y, z = bias
    return so3.exp(
        (
            lag[0] * x + lag[1] * y + lag[2] * z - lag[9],
            lag[3] * x + lag[4] * y + lag[5] * z - lag[10],
            lag[6] * x + lag[7] * y + lag[8] * z - lag[11],
        )
    )


def _bracket(times: list[float], time: float) -> tuple[int, int, float]:
    after = bisect_left(times, time)
    if after == len(times):
        return -1, -1, 0.0
    if after == 0 or times[after] == time:
        return after, after, 0.0
    return after - 1, after, (time - times[after - 1]) / (times[after] - times[after - 1])
