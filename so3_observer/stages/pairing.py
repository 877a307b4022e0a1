"""Pairs lines of sight with their reference directions, whichever comes first."""

from bisect import insort
from typing import NamedTuple

from ..fusion.marker_fusion import MAX_CAMERAS
from ..sensors.health import Health
from ..sensors.messages import Directions

MAX_WAITING = 256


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
        self._sightings.setdefault(pair.seen.stamp_ns, []).append(pair)
        self._unanswered += 1
        self._match(pair.seen.stamp_ns)
        if self._unanswered > MAX_WAITING:
            self._health.warn(
                "no_references",
                "lines of sight get no reference directions: is the reference node running?",
            )

    def add_references(self, references: Directions) -> None:
        self._unanswered = 0
        if references.vectors:
            self._references.setdefault(references.stamp_ns, []).append(references)
            self._match(references.stamp_ns)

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
        insort(self.ready, pair, key=lambda pair: pair.stamp_ns)
        del self.ready[MAX_WAITING:]

    def _match(self, stamp_ns: int) -> None:
        pairs, answers = self._sightings.get(stamp_ns, []), self._references.get(stamp_ns, [])
        for pair, answer in [(pair, answer) for pair in pairs for answer in answers]:
            if answer.camera in (0, pair.seen.camera_key):
                pairs.remove(pair)
                answers.remove(answer)
                self._queue(pair._replace(references=answer))
                break
        for waiting, items in ((self._sightings, pairs), (self._references, answers)):
            del items[MAX_CAMERAS:]
            if not items:
                waiting.pop(stamp_ns, None)
            if len(waiting) > MAX_WAITING:
                del waiting[next(iter(waiting))]
