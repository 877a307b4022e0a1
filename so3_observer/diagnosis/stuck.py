"""Recognises a sensor that repeats itself with fresh stamps.

A noisy sensor never gives the same numbers many times in a row. One with no noise, or with steps
coarser than its noise, does so at rest; so the samples before the repeats must have been noisy.
"""

from collections import deque
from itertools import pairwise

from ..geometry.so3 import Floats

WINDOW = 24  # different samples that show the noise
LEAST_WINDOW = 12
USUAL_REPEATS = 4  # times the longest run in that window, as when a driver outpaces its sensor


class StuckDetector:
    def __init__(self, least_repeats: int) -> None:
        self._least = least_repeats
        self._recent: deque[Floats] = deque(maxlen=WINDOW)
        self._runs: deque[tuple[int, int]] = deque(maxlen=WINDOW)  # (which sample, its repeats)
        self._last: Floats = ()
        self._count = self.repeats = 0
        self._limit = 0

    def is_stuck(self, values: Floats) -> bool:
        if values != self._last:
            if self.repeats:
                if not 0 < self._limit <= self.repeats:
                    self._runs.append((self._count, self.repeats))
                self.repeats = self._limit = 0
            self._last = values
            self._recent.append(values)
            self._count += 1
            return False
        self.repeats += 1
        if self.repeats == self._least and _noisy(list(self._recent)):
            usual = [run for count, run in self._runs if self._count - count < WINDOW]
            self._limit = max(
                self._least, USUAL_REPEATS * (max(usual, default=0) + 1) * bool(usual)
            )
        return 0 < self._limit <= self.repeats


def _noisy(samples: list[Floats]) -> bool:
    """Noise makes second differences change sign often, and span several of the sensor's steps."""
    if len(samples) < LEAST_WINDOW:
        return False
    for axis in zip(*samples):
        steps = [after - before for before, after in pairwise(axis)]
        bends = [after - before for before, after in pairwise(steps)]
        rounding = 1e-6 * max(map(abs, axis))  # of a float32
        sizes = sorted(size for size in map(abs, bends) if size > rounding)
        flips = sum(before * after < 0.0 for before, after in pairwise(bends))
        if 3 * flips > len(bends) < 1.5 * len(sizes) and sizes[len(sizes) // 2] > 2.5 * sizes[0]:
            return True
    return False
