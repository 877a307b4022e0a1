"""What a stage counts, and what it has to complain of."""

from collections.abc import Iterable
from dataclasses import dataclass

ROUTINE = (
    "outlier",
    "unknown_marker",
    "markers_inverted",
    "position_set_aside",
    "mounting_from_file",
    "map_updated",
)
"""Causes that are counted and no reason for alarm: the estimate is none the worse for them."""
LONG_LIST = 100  # entries, of a list that is meant to be whole


@dataclass
class Problem:
    count: int
    text: str  # of the latest occurrence


class Counts(dict[str, int]):
    """Zero for a name that is not there, like a Counter, whose `+=` takes twice as long."""

    def __missing__(self, name: str) -> int:
        return 0


class Health:
    """Counts by name and problems by cause. The node logs them at a limited rate."""

    def __init__(self) -> None:
        self.counts = Counts()
        self.problems: dict[str, Problem] = {}

    def warn(self, cause: str, text: str, count: int = 1) -> None:
        problem = self.problems.setdefault(cause, Problem(0, text))
        problem.count += count
        problem.text = text


def listed(names: Iterable[object], most: int = 12) -> str:
    """Return names for a message, cut short if there are many."""
    words = [f"{name!s:.80}" for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more if words else "none"
