"""Pairs lines of sight with their reference directions by stamp, whichever comes first."""

from bisect import insort

from ..sensors.health import Health
from ..sensors.messages import Directions

MAX_WAITING = 256


class Pairing:
    def __init__(self, health: Health) -> None:
        self._health = health
        self._sightings: dict[int, Directions] = {}
        self._references: dict[int, Directions] = {}
        self.ready: list[tuple[Directions, Directions]] = []  # complete pairs, by stamp

    def add_sightings(self, sightings: Directions) -> None:
        self._sightings[sightings.stamp_ns] = sightings
        self._match(sightings.stamp_ns)

    def add_references(self, references: Directions) -> None:
        self._references[references.stamp_ns] = references
        self._match(references.stamp_ns)

    def take(self, until_ns: int) -> list[tuple[Directions, Directions]]:
        """Remove and return the (sightings, references) pairs stamped up to a time."""
        due = []
        while self.ready and self.ready[0][0].stamp_ns <= until_ns:
            due.append(self.ready.pop(0))
        return due

    def clear(self) -> None:
        self._sightings.clear()
        self._references.clear()
        self.ready.clear()

    def _match(self, stamp_ns: int) -> None:
        if stamp_ns in self._sightings and stamp_ns in self._references:
            pair = (self._sightings.pop(stamp_ns), self._references.pop(stamp_ns))
            insort(self.ready, pair, key=lambda pair: pair[0].stamp_ns)
            del self.ready[MAX_WAITING:]
        elif len(self._references) > MAX_WAITING:
            del self._references[next(iter(self._references))]
        elif len(self._sightings) > MAX_WAITING:
            del self._sightings[next(iter(self._sightings))]
            self._health.warn(
                "no_references",
                "lines of sight get no reference directions: is the reference node running?",
            )
