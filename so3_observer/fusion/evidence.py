"""What every source gives: evidence for the state, and one record for whoever is watching."""

from dataclasses import dataclass
from math import degrees, inf

from ..geometry.batch import Array
from ..geometry.so3 import Floats, Quaternion

# The parts of the error state, each the estimate less the truth. The attitude's is a turn in the
# world frame. The attitude filter has the first two.
ATTITUDE, BIAS, POSITION, VELOCITY, FORCE_BIAS, GRAVITY = (slice(n, n + 3) for n in range(0, 18, 3))
POSE = [0, 1, 2, 6, 7, 8]
HEADING = 2

USED = "used"
ABSENT_AFTER = 1.5  # s without a sample


@dataclass(slots=True)
class Moment:
    """The estimate at one time."""

    time: float
    quat_world_gyro: Quaternion
    quat_xyzw: Quaternion  # IMU frame to world
    transition: Array  # from the state's error to the error at this time
    turn_variance: float  # rad^2 of gyro noise between the state's time and this one
    position: Floats = (0.0, 0.0, 0.0)
    velocity: Floats = (0.0, 0.0, 0.0)


@dataclass(slots=True)
class Evidence:
    """A measurement r = H x + noise of covariance N, in information form.

    For directions, `gradient` is the paper's e_R in the world frame, with weights 1 / variance.
    """

    moment: Moment
    part: slice | list[int]  # which elements of the error x it is about
    information: Array  # H^T N^-1 H
    gradient: Array  # H^T N^-1 r
    law_scale: float = 0.0  # turns those weights into the paper's w_i; 0 outside the law
    interval: float = 0.0  # s that the measurement stands for, in the paper's law
    moves: str = "all"  # or "tilt" or "heading": what a correction may change
    noise_share: float = 1.0  # of N, that the residuals really show


@dataclass
class SourceRecord:
    """How one source is doing. Diagnostics, `check` and the report read nothing else of it."""

    unit: str = "rad"  # of the residual
    residual: float = 0.0  # of the newest sample
    test_ratio: float = 0.0  # the residual over its gate: above 1, it counts less or not at all
    outcome: str = "nothing yet"  # USED, or why the newest sample was not
    last_time: float = -inf
    last_used: float = -inf
    used: int = 0
    rejected: int = 0

    def note(self, time: float, outcome: str, residual: float = 0.0, ratio: float = 0.0) -> None:
        self.last_time, self.outcome = time, outcome
        self.residual, self.test_ratio = residual, ratio
        if outcome == USED:
            self.last_used = time
            self.used += 1
        elif ratio > 1.0:
            self.rejected += 1

    def condition(self, now: float) -> str:
        """Return "used", "rejected", "idle" (there, but of no use just now) or "absent"."""
        if now - self.last_time > ABSENT_AFTER:
            return "absent"
        return USED if self.outcome == USED else "rejected" if self.test_ratio > 1.0 else "idle"

    def describe(self, now: float) -> str:
        if self.last_time == -inf:
            return self.outcome
        words = ["absent" if self.condition(now) == "absent" else self.outcome]
        if self.test_ratio:
            value = degrees(self.residual) if self.unit == "rad" else self.residual
            words.append(f"residual {value:.3f} {'deg' if self.unit == 'rad' else self.unit}")
            words.append(f"test ratio {self.test_ratio:.2f}")
        words.append(f"last used {now - self.last_used:.1f} s ago" if self.used else "never used")
        return ", ".join(words)
