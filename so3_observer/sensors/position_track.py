"""Follows the external positions, and judges whether they are good enough for the paper's law."""

from collections import deque
from dataclasses import dataclass
from math import hypot, inf, radians

from ..errors import TransformError
from ..frames.positions import Positions
from ..fusion.core import Filter
from ..geometry import so3
from ..geometry.so3 import Floats
from ..health import Health
from ..messages.records import SECOND

KNOT_STEP = SECOND * 45 // 1000  # the least time between the positions that are kept
MAX_GOOD_PERIOD = 0.15  # s; between slower positions the path is not straight
MAX_GOOD_SIGMA = 0.02  # m; half a degree at two metres
MAX_SILENCE = 0.3  # s without a position, after which the mocap has dropped out
RETURN_TIME = 1.0  # s for which positions must be good again, so that the filter does not flap
MIN_KNOTS = 5  # to judge the noise
NOISE_MEMORY = 30  # knots
FIRST_SIGMA = 0.3  # m, until the noise is measured
MAX_LEAD = 0.3  # s for which a position is carried forward by its velocity
CORRELATION_TIME = 2.0  # s for which the error that a receiver states is taken to last
STUCK_TIME, STUCK_TURN = 0.5, radians(10.0)  # the very same pose while the rig turns is no pose


@dataclass(slots=True)
class Knot:
    stamp_ns: int  # on the common clock
    position: Floats  # of the IMU


class PositionTrack:
    """Times in seconds are the filter's: those of the newest IMU sample when something came."""

    def __init__(self, positions: Positions, health: Health) -> None:
        self._positions, self._health = positions, health
        self._knots: deque[Knot] = deque(maxlen=4)
        self._misses: deque[float] = deque(maxlen=NOISE_MEMORY)
        self._periods: deque[float] = deque(maxlen=9)
        self._heard_time = self._good_since = self._polled_time = -inf
        self._fine = False  # whether the positions were fast and exact at the newest knot
        self._was_good = False
        self._pose: object = None
        self._still_since: tuple[float, Floats] | None = None
        self._velocity: Floats = so3.ZERO
        self.sigma = FIRST_SIGMA  # m on each axis, as measured
        self.published_variances: Floats = (FIRST_SIGMA**2,) * 3  # with those that are stated
        self.period = inf  # s
        self.stuck = False
        self.on_time = True  # whether the stamps are on the IMU's clock; the owner judges that

    def poll(self, time: float, filter_: Filter) -> Knot | None:
        """Return the newest position, if one has come and the last is old enough."""
        positions, knots = self._positions, self._knots
        if MAX_SILENCE < (gap := time - self._polled_time) < inf:
            self._heard_time += gap  # A gap in the IMU is no dropout of the positions.
        self._polled_time = time
        link = positions.imu_link()
        if link is None:
            return None
        stamp_ns = link.stamps[-1] + positions.world.offset_ns
        if knots and 0 <= stamp_ns - knots[-1].stamp_ns < KNOT_STEP:
            return None
        if self._is_stuck(link.poses[-1], time, filter_.quat_xyzw):
            return None
        try:
            knot = Knot(stamp_ns, positions.imu(None))
        except TransformError:
            return None
        if knots and stamp_ns < knots[-1].stamp_ns:
            knots.clear()
        if knots:
            dt = (stamp_ns - knots[-1].stamp_ns) / SECOND
            self._velocity = so3.scaled(so3.subtract(knot.position, knots[-1].position), 1.0 / dt)
            if len(link.stamps) > 1:  # Knots are taken at IMU samples, which may be the slower.
                dt = min(dt, max(link.stamps[-1] - link.stamps[-2], KNOT_STEP) / SECOND)
            self._periods.append(dt)
            self.period = sorted(self._periods)[(len(self._periods) - 1) // 2]
        knots.append(knot)
        self._measure_noise()
        self.published_variances = [
            self.sigma**2 + item for item in positions.intake.stated_variances
        ]
        stated = max(positions.intake.stated_variances)
        self._fine = self.period < MAX_GOOD_PERIOD and self.sigma**2 + stated < MAX_GOOD_SIGMA**2
        if not self._fine or time - self._heard_time > MAX_SILENCE:
            self._good_since = time if self._was_good else -inf
        self._heard_time = time
        return knot

    def is_good(self, time: float) -> bool:
        """Return whether positions are coming, fast and exact."""
        good = time - self._heard_time < MAX_SILENCE and self._fine and self.on_time
        good = good and time - self._good_since >= RETURN_TIME
        self._was_good |= good
        return good

    def variances(self) -> Floats:
        """Return the variance to fuse a knot with: a stated error does not average out quickly."""
        return [self.sigma**2 + stated for stated in self.variances_stated()]

    def variances_stated(self) -> Floats:
        return so3.scaled(
            self._positions.intake.stated_variances, max(CORRELATION_TIME / self.period, 1.0)
        )

    def motion(self, stamp_ns: int) -> tuple[Floats, Floats] | None:
        """Return the position and the velocity at a stamp, from the newest two knots."""
        if not self._knots:
            return None
        knot = self._knots[-1]
        lead = (stamp_ns - knot.stamp_ns) / SECOND
        if abs(lead) >= MAX_LEAD + (self.period if self.period < 1.0 else 1.0):
            return None
        (x, y, z), (vx, vy, vz) = knot.position, self._velocity
        return (x + lead * vx, y + lead * vy, z + lead * vz), self._velocity

    def _measure_noise(self) -> None:
        """No parabola fits four noisy points. Fast motion between slow ones counts as noise too."""
        if len(self._knots) < 4:
            return
        positions = [knot.position for knot in self._knots]
        a, b, c, d = [(knot.stamp_ns - self._knots[0].stamp_ns) / SECOND for knot in self._knots]
        wa = 1.0 / ((a - b) * (a - c) * (a - d))
        wb = 1.0 / ((b - a) * (b - c) * (b - d))
        wc = 1.0 / ((c - a) * (c - b) * (c - d))
        wd = 1.0 / ((d - a) * (d - b) * (d - c))
        miss = [wa * pa + wb * pb + wc * pc + wd * pd for pa, pb, pc, pd in zip(*positions)]
        self._misses.append(so3.norm(miss) / hypot(wa, wb, wc, wd))
        if len(self._misses) > MIN_KNOTS - 4:
            # The median length of a normal vector in three dimensions is 1.54 sigma.
            self.sigma = sorted(self._misses)[len(self._misses) // 2] / 1.54

    def _is_stuck(self, pose: object, time: float, quat_xyzw: Floats) -> bool:
        if pose != self._pose:
            self._still_since = None if self._pose is None else (time, quat_xyzw)
            self._pose, self.stuck = pose, False
        elif self._still_since and not self.stuck and time - self._still_since[0] > STUCK_TIME:
            self.stuck = so3.distance(quat_xyzw, self._still_since[1]) > STUCK_TURN
        if self.stuck:
            self._health.warn(
                "position_stuck",
                "the position is stuck: it repeats itself with new stamps while the rig turns",
            )
        return self.stuck
