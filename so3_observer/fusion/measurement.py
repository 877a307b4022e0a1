"""What every source gives: measurements, and one record for whoever is watching."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import degrees, inf
from typing import TYPE_CHECKING, Protocol

from ..geometry.batch import Array
from .blocks import Block
from .propagation import Moment
from .tuning import (
    FIRST_NOISE_MEMORY,
    GATE_SIGMAS,
    MAX_NOISE_GROWTH,
    NOISE_MEMORY,
    NOISE_MEMORY_GROWTH,
    REST_TIME,
)

if TYPE_CHECKING:
    from .lock.lock import Lock
    from .state import State

USED = "used"


@dataclass(slots=True)
class Measurement:
    """residual = sum of jacobians[block] (that block's error at `moment`) + noise.

    Rows come in groups, each with one noise variance and one test ratio; by default a row each.
    For directions the residuals are s x m, the terms of the paper's e_R in the world frame.
    """

    moment: Moment
    residual: Array
    jacobians: dict[Block, Array]
    variances: Array  # of each row of a group; infinite for a group that is left out
    rows: Array | None = None  # of each group
    freedom: Array | None = None  # of each group: how many of its rows are independent
    robust: bool = True  # whether a group with a test ratio above 1 is weighed down
    moves: str = "all"  # or "tilt" or "heading": what the correction may change
    considered: tuple[Block, ...] = ()  # blocks that this measurement must not move
    law_scale: float = 0.0  # turns 1 / variance into the paper's w_i
    interval: float = 0.0  # s that the measurement stands for, in the paper's law
    # For a model that is far from linear: the measurement again, with an error of the attitude
    # and the position taken out, and the distance at which a shift of 1 m is an angle of 1 rad.
    linearise: Callable[[Array], "Measurement"] | None = None
    distance: float = 1.0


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
        if now - self.last_time > REST_TIME:  # which is the slowest source's step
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


class Source(Protocol):
    """A sensor's model. The filter asks its sources in order of time, and applies their answers."""

    name: str
    record: SourceRecord

    def __init__(self, state: "State") -> None:
        """Add the source's own blocks to the state, if it has any."""

    def forget_times(self) -> None:
        """Drop what is waiting, since time has jumped."""

    def due(self) -> float:
        """Return the time to which the state should come before `measure`; infinite if none."""

    def measure(self, state: "State", lock: "Lock") -> Iterable[Measurement]:
        """Use up the samples that are due."""


class NoiseLevel:
    """A variance that follows what the innovations show, as far as it is their cause."""

    def __init__(self, first_sigma: float) -> None:
        self._first = self.variance = first_sigma**2
        self._memory = FIRST_NOISE_MEMORY

    def learn(self, square: float, others: float, least: float) -> None:
        """Take an innovation's mean square on one axis, of which `others` has other causes."""
        variance = self.variance if self.variance > least else least
        share = variance / (variance + others)
        surprise = min(square / (variance + others), 0.5 * GATE_SIGMAS**2)
        variance *= 1.0 + (surprise - 1.0) * share / self._memory
        self.variance = min(max(variance, least), MAX_NOISE_GROWTH * self._first)
        if self._memory < NOISE_MEMORY:
            self._memory += NOISE_MEMORY_GROWTH * share

    def forget(self) -> None:
        """Measure afresh: a wrong estimate makes the noise look larger than it is."""
        self.variance, self._memory = self.for_a_start, FIRST_NOISE_MEMORY

    @property
    def for_a_start(self) -> float:
        """The variance to judge a new start by, which owes nothing to a bad estimate."""
        return min(self.variance, self._first)
