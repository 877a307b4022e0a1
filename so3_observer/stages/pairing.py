"""Pairs lines of sight with their reference directions, whichever comes first."""

from bisect import insort
from operator import attrgetter
from typing import NamedTuple, TypeVar

from ..fusion.aiding.markers.source import MAX_CAMERAS
from ..health import Health
from ..messages.records import Directions

MAX_WAITING = 256
_STAMP = attrgetter("stamp_ns")
Item = TypeVar("Item")


class Pair(NamedTuple):
    stamp_ns: int  # of the image on the IMU's clock
    seen: Directions
    references: Directions | None = None


class Pairing:
    """The key is the stamp and the camera. References that name no camera fit any."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._sightings: dict[int, list[Pair]] = {}
        self._references: dict[int, list[Directions]] = {}
        self._unanswered = 0
        self.ready: list[Pair] = []  # by stamp

    def add_sightings(self, pair: Pair) -> None:
        stamp_ns = pair.seen.stamp_ns
        self._unanswered += 1
        for index, references in enumerate(self._references.get(stamp_ns, ())):
            if _fit(pair, references):
                _remove(self._references, stamp_ns, index)
                self._queue(Pair(pair.stamp_ns, pair.seen, references))
                break
        else:
            _keep(self._sightings, stamp_ns, pair)
        if self._unanswered > MAX_WAITING:
            self._health.warn(
                "no_references",
                "lines of sight get no reference directions: is the reference node running?",
            )

    def add_references(self, references: Directions) -> None:
        self._unanswered = 0
        if not references.vectors:
            return
        stamp_ns = references.stamp_ns
        for index, pair in enumerate(self._sightings.get(stamp_ns, ())):
            if _fit(pair, references):
                _remove(self._sightings, stamp_ns, index)
                self._queue(Pair(pair.stamp_ns, pair.seen, references))
                break
        else:
            _keep(self._references, stamp_ns, references)

    def release(self, since_ns: int) -> None:
        """Let the recent lines of sight go on with no references."""
        for pairs in self._sightings.values():
            for pair in pairs:
                if pair.stamp_ns >= since_ns:
                    self._queue(pair)
        self._sightings.clear()
        self._references.clear()
        self._unanswered = 0

    def take(self, until_ns: int) -> list[Pair]:
        """Remove and return the pairs stamped up to a time."""
        due = []
        while self.ready and self.ready[0].stamp_ns <= until_ns:
            due.append(self.ready.pop(0))
        return due

    def clear(self) -> None:
        self._sightings.clear()
        self._references.clear()
        self.ready.clear()

    def _queue(self, pair: Pair) -> None:
        insort(self.ready, pair, key=_STAMP)
        del self.ready[MAX_WAITING:]


def _fit(pair: Pair, references: Directions) -> bool:
    return references.camera in (0, pair.seen.camera_key)


def _keep(waiting: dict[int, list[Item]], stamp_ns: int, item: Item) -> None:
    items = waiting.setdefault(stamp_ns, [])
    if len(items) < MAX_CAMERAS:
        items.append(item)
    if len(waiting) > MAX_WAITING:
        del waiting[next(iter(waiting))]


def _remove(waiting: dict[int, list[Item]], stamp_ns: int, index: int) -> None:
    del waiting[stamp_ns][index]
    if not waiting[stamp_ns]:
        del waiting[stamp_ns]
