"""The samples of all sources that wait for the state to reach their time."""

from heapq import heapify, heappop, heappush
from typing import Any

from ..tuning import MAX_SAMPLES


class Queue:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Any, Any]] = []
        self._count = 0  # keeps samples of one time in their order of arrival

    def put(self, time: float, source: Any, sample: Any) -> None:
        if len(self._heap) >= MAX_SAMPLES:  # Stamps that are far ahead must not shut others out.
            self._heap = sorted(self._heap)[: MAX_SAMPLES // 2]
        self._count += 1
        heappush(self._heap, (time, self._count, source, sample))

    def pop(self, until: float) -> tuple[float, Any, Any] | None:
        """Return the oldest sample's time, source and itself, unless it is later than `until`."""
        if not (self._heap and self._heap[0][0] <= until):
            return None
        time, _, source, sample = heappop(self._heap)
        return time, source, sample

    def drop(self, source: Any) -> None:
        self._heap = [entry for entry in self._heap if entry[2] is not source]
        heapify(self._heap)
