"""What is kept of a source's innovations: how it is doing, and how noisy it is."""

from dataclasses import dataclass
from math import degrees, inf

from ..tuning import GATE_SIGMAS

USED = "used"
ABSENCE = 1.5  # s without a sample; the slowest source's step
FIRST_NOISE_MEMORY = 3.0  # samples that a noise's first guess counts for
NOISE_MEMORY = 50.0  # samples over which it is averaged later, which gives its sigma to 10%
NOISE_MEMORY_GROWTH = 0.3  # for each sample; under 1, so that the first ones are forgotten
MAX_NOISE_GROWTH = 16.0  # of the first variance; more is a wrong estimate, and no noise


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
        if now - self.last_time > ABSENCE:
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
