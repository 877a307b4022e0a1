"""The recent motion by the IMU alone, which relates a late measurement to the present.

The *gyro frame* is the world as the gyro keeps it: it drifts slowly, and no correction moves it.
The equations are in docs/theory.md, under "Late data" and "Gaps".
"""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from math import dist, inf
from operator import mul, sub

from ...geometry import so3
from ...geometry.so3 import Floats, Quaternion
from ...models.imu import GAP, MIN_FORCE_WALK, MIN_RATE_WALK, gap_variance, noise_densities
from ...paper.law import Observer
from ...parameters.filter_settings import FilterSettings
from ..tuning import GATE_SIGMAS, HISTORY, MAX_SAMPLES, SHORT_MEMORY

NODE_STEP = 0.04  # s between stored values of the integrals, which change smoothly
LONG_GAP = 0.15  # s; what is filled in for a longer step says little of the gyro itself
RATE_TAILS = 4.0  # covariance inflation in a gap, since real motion has heavy tails
FORCE_TAILS = 40.0  # likewise; lost samples also hide most of the vibration
ALIASING = 1.0 / 6.0  # as for white noise, whose steps have twice its variance on each of 3 axes
MAX_TRAVEL = 1e7  # m; the force's double integral starts afresh before it loses digits

Integrals = list[float]
"""Integrals over time of R_gyro_imu (9 numbers by rows), of R_gyro_imu times the bias in use (3),
and of the noise densities of the rate and of the force (2)."""


class Strapdown:
    """A history of R_gyro_imu and of the specific force, from one IMU sample on."""

    def __init__(
        self, settings: FilterSettings, bias: Floats, time: float, gyro: Floats, quat: Quaternion
    ) -> None:
        self.settings = settings
        self._observer = Observer(0.0, 0.0, quat, bias)  # never corrected: it keeps R_gyro_imu
        self.gyro_noise_factor = 1.0  # on the variance that the settings give
        self.force_is_clipped = False  # then it is as little known as in a gap
        self.times = [time]
        self.quats = [quat]
        self._interpolated = (time, quat)  # the last result of `quat_at` between two samples
        self._rates = [gyro]
        self._forces: list[Floats] = [so3.rotate(so3.inverse(quat), so3.UP_FORCE)]
        self._force_time = -inf  # of the last force that was measured, not held
        self._travel: list[tuple[float, ...]] = []  # filled only when somebody asks
        self._node_times = [time]
        self._nodes: list[Integrals] = [[0.0] * 14]
        self._node_sample = (quat, gyro, self._forces[0])
        self._rate_walk = self._force_walk = 0.0
        self._jolts = (
            0.0  # (m/s)^2 since the last node: the force's squared steps, each times its dt
        )

    @property
    def bias(self) -> Floats:
        """The gyro bias in use, rad/s."""
        return self._observer.bias

    def append(self, time: float, gyro: Floats, force: Floats | None) -> float:
        """Take a sample; return the variance in rad^2 of the turn in the gap before it, if any."""
        dt = time - self.times[-1]
        # Each rate is a sample at its own stamp, so the step turns by the mean of its two ends.
        x, y, z = gyro
        px, py, pz = self._rates[-1]
        if dt > GAP:
            self.integrals_now()
        self._observer.propagate((0.5 * (x + px), 0.5 * (y + py), 0.5 * (z + pz)), dt)  # (21)
        self.quats.append(self._observer.quat_xyzw)
        self.times.append(time)
        self._rates.append(gyro)
        if force:
            self._force_time = time
            self._jolts += (min(dt, GAP) * dist(force, self._forces[-1])) ** 2
        self._forces.append(force or self._forces[-1])
        if dt > GAP:
            return self._bridge(dt)
        if time - self._node_times[-1] >= NODE_STEP:
            self.integrals_now()
        return 0.0

    def set_bias(self, bias: Floats) -> None:
        self.integrals_now()
        self._observer.bias = (bias[0], bias[1], bias[2])

    def integrals_now(self) -> Integrals:
        """Return the integrals up to the newest sample."""
        time = self.times[-1]
        dt = time - self._node_times[-1]
        if not dt > 0.0:
            return self._nodes[-1]
        settings, gyro, force = self.settings, self._rates[-1], self._forces[-1]
        (ax, ay, az, aw), earlier_gyro, earlier_force = self._node_sample
        bx, by, bz, bw = self.quats[-1]
        sign = 1.0 if ax * bx + ay * by + az * bz + aw * bw >= 0.0 else -1.0
        middle = so3.normalize((ax + sign * bx, ay + sign * by, az + sign * bz, aw + sign * bw))
        x, y, z = so3.matrix(middle)
        push = abs(so3.norm(force) - so3.GRAVITY)
        of_turn, of_speed = noise_densities(settings, dist(gyro, self.bias), push)
        if self.force_is_clipped or time - self._force_time > GAP:
            of_speed += MIN_FORCE_WALK
        of_speed, self._jolts = of_speed + ALIASING * self._jolts / dt, 0.0
        densities = (self.gyro_noise_factor * of_turn, of_speed)
        slopes = x + y + z + so3.rotate(middle, self.bias) + densities
        self._nodes.append([old + dt * slope for old, slope in zip(self._nodes[-1], slopes)])
        self._node_times.append(time)
        self._node_sample = (self.quats[-1], gyro, force)
        # A random walk of density q changes by 3 q dt in the mean square, over three axes.
        kept = max(1.0 - dt / SHORT_MEMORY, 0.0)
        gain = 1.0 / (3.0 * SHORT_MEMORY)
        self._rate_walk = kept * self._rate_walk + gain * dist(gyro, earlier_gyro) ** 2
        self._force_walk = kept * self._force_walk + gain * dist(force, earlier_force) ** 2
        return self._nodes[-1]

    def integrals_at(self, time: float) -> Integrals:
        if time > self._node_times[-1]:
            self.integrals_now()
        before, after, fraction = _bracket(self._node_times, time)
        if before == after:
            return self._nodes[after]
        return [a + fraction * (b - a) for a, b in zip(self._nodes[before], self._nodes[after])]

    def quat_at(self, time: float) -> Quaternion:
        """Return R_gyro_imu."""
        if time == self._interpolated[0]:  # Several steps ask for the time of one image.
            return self._interpolated[1]
        before, after, fraction = _bracket(self.times, time)
        if before == after:
            return self.quats[after]
        quat = so3.slerp(self.quats[before], self.quats[after], fraction)
        self._interpolated = (time, quat)
        return quat

    def rate_between(self, start: float, end: float) -> so3.Vector:
        """Return the mean rate less the bias between two times, IMU frame."""
        turn = so3.log(so3.multiply(so3.inverse(self.quat_at(start)), self.quat_at(end)))
        return so3.scaled(turn, 1.0 / (end - start))

    def rate_variance(self, start: float, end: float) -> float:
        """Return that rate's variance on each axis, with what a gap adds."""
        return abs(self.integrals_at(end)[-2] - self.integrals_at(start)[-2]) / (end - start) ** 2

    def mean_rate(self, start: float, end: float) -> so3.Vector:
        """Return the gyro's mean reading between two times, with its bias."""
        first, last = self.quat_at(start), self.quat_at(end)
        turn = so3.log(so3.multiply(so3.inverse(first), last))
        # The history was turned by the rate less the bias that was in use at the time.
        removed = so3.subtract(self.integrals_at(end)[9:12], self.integrals_at(start)[9:12])
        removed = so3.rotate(so3.inverse(so3.slerp(first, last, 0.5)), removed)
        return so3.scaled(so3.add(turn, removed), 1.0 / (end - start))

    def measured_rate(self, start: float, end: float) -> so3.Vector | None:
        """Return the mean of the samples themselves, which owes nothing to the estimated bias.

        There is none if the gyro was silent for a long step.
        """
        first = max(bisect_right(self.times, start) - 1, 0)
        rows = slice(first, bisect_left(self.times, end) + 1)
        times = self.times[rows]
        if len(times) < 2 or max(map(sub, times[1:], times)) > LONG_GAP:
            return None
        # Each sample stands for the time that is nearer to it than to its neighbours.
        edges = [start, *[0.5 * (a + b) for a, b in pairwise(times)], end]
        edges[1] = max(edges[1], start)
        edges[-2] = min(edges[-2], end)
        widths = list(map(sub, edges[1:], edges))
        x, y, z = (sum(map(mul, widths, axis)) / (end - start) for axis in zip(*self._rates[rows]))
        return x, y, z

    def mean_force(self, start: float, end: float) -> so3.Vector:
        """Return the accelerometer's mean reading over a short span, IMU frame."""
        change = so3.subtract(self.travel_at(end)[3:6], self.travel_at(start)[3:6])
        middle = so3.inverse(self.quat_at(0.5 * (start + end)))
        return so3.scaled(so3.rotate(middle, change), 1.0 / (end - start))

    def force_at(self, time: float) -> Floats | None:
        """Return the next sample's specific force, unless the accelerometer is silent."""
        return self._forces[_bracket(self.times, time)[1]] if time <= self._force_time else None

    def travel_now(self) -> tuple[float, ...]:
        """Return the force in the gyro frame (3), its integral (3) and its double integral (3)."""
        travel, times = self._travel, self.times
        if not travel:
            travel.append(so3.rotate(self.quats[0], self._forces[0]) + so3.ZERO + so3.ZERO)
        for index in range(len(travel), len(times)):
            force = so3.rotate(self.quats[index], self._forces[index])
            travel.append(_travelled(travel[-1], force, times[index] - times[index - 1]))
        return travel[-1]

    def travel_at(self, time: float) -> tuple[float, ...]:
        self.travel_now()
        before, after, fraction = _bracket(self.times, time)
        start, end = self._travel[before], self._travel[after]
        if before == after:
            return end
        force = [a + fraction * (b - a) for a, b in zip(start[:3], end)]
        return _travelled(start, force, time - self.times[before])

    def forget(self) -> None:
        """Drop what is older than HISTORY. Values of `travel_at` from before this call are void."""
        times = self.times
        if times[-1] - times[0] < 1.5 * HISTORY and len(times) < MAX_SAMPLES:
            return
        count = max(bisect_left(times, times[-1] - HISTORY) - 1, len(times) - MAX_SAMPLES // 2)
        del times[:count], self.quats[:count], self._travel[:count]
        del self._rates[:count], self._forces[:count]
        if self._travel and max(map(abs, self._travel[-1])) > MAX_TRAVEL:
            self._travel.clear()
        count = max(bisect_left(self._node_times, times[0]) - 1, 0)
        del self._node_times[:count], self._nodes[:count]

    def _bridge(self, gap: float) -> float:
        """Add a gap's variances, and return that of the turn."""
        node = self.integrals_now()
        smooth = gap**2 / (gap**2 + NODE_STEP**2)  # Over short times, motion is no random walk.
        turn_variance = RATE_TAILS * smooth * gap_variance(max(self._rate_walk, MIN_RATE_WALK), gap)
        node[-2] += turn_variance
        node[-1] += FORCE_TAILS * smooth * gap_variance(max(self._force_walk, MIN_FORCE_WALK), gap)
        return turn_variance


def between(start: Integrals, end: Integrals) -> Integrals:
    """Return the integrals from one time to another; they are negative if `end` is earlier."""
    return list(map(sub, end, start))


def noise_of(span: Integrals) -> tuple[float, float]:
    """Return the variances on each axis that noise gives the turn and the velocity over a span."""
    return abs(span[-2]), abs(span[-1])


def significant(motion: Floats, variance: float) -> Floats:
    """Return a rate or a velocity for a Jacobian: zero, if its noise on each axis explains it.

    A linearised filter takes the noise in a Jacobian for motion. Over hours at rest it would seem
    to learn a scale, a delay or a lever arm from that, and they would creep.
    """
    return motion if so3.dot(motion, motion) > GATE_SIGMAS**2 * variance else so3.ZERO


def bias_turn(span: Floats, bias: Floats) -> so3.Vector:
    """Return how far the gyro frame would have turned over `span`, had `bias` been in use.

    That is the integral of R_gyro_imu (the bias then in use - `bias`), as a rotation vector.
    """
    x, y, z = bias
    return (
        span[9] - span[0] * x - span[1] * y - span[2] * z,
        span[10] - span[3] * x - span[4] * y - span[5] * z,
        span[11] - span[6] * x - span[7] * y - span[8] * z,
    )


def _travelled(start: Floats, force: Floats, dt: float) -> tuple[float, ...]:
    """Integrate twice, exactly for a force that changes steadily from `start`'s to `force`."""
    ax, ay, az, vx, vy, vz, px, py, pz = start
    bx, by, bz = force
    half, sixth = 0.5 * dt, dt * dt / 6.0
    return (
        *force,
        vx + half * (ax + bx),
        vy + half * (ay + by),
        vz + half * (az + bz),
        px + dt * vx + sixth * (ax + ax + bx),
        py + dt * vy + sixth * (ay + ay + by),
        pz + dt * vz + sixth * (az + az + bz),
    )


def _bracket(times: list[float], time: float) -> tuple[int, int, float]:
    after = bisect_left(times, time)
    if after == len(times):
        return -1, -1, 0.0
    if after == 0 or times[after] == time:
        return after, after, 0.0
    return after - 1, after, (time - times[after - 1]) / (times[after] - times[after - 1])
