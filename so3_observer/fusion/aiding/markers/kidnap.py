"""Markers that put the rig in quite another place: it was carried off, or the map is wrong."""

from typing import NamedTuple

import numpy as np

from ....geometry import so3
from ....geometry.batch import Array
from ....geometry.so3 import Floats
from ...recovery import Start
from ...tuning import CONFIRMATIONS, LARGE_ANGLE, PATIENCE, STEP, TIMEOUT

UNDONE = 0.3  # of a relocation's size; if less is left after the next, that one has undone it


class Contradiction(NamedTuple):
    since: float
    time: float
    images: int
    ids: set[int]
    turn: Floats  # from the estimate to the pose that those markers give
    origin: Floats  # the estimate's position
    position: Floats  # theirs

    @property
    def distance(self) -> float:
        return so3.norm(so3.subtract(self.position, self.origin))

    @property
    def angle(self) -> float:
        return so3.distance(self.turn, so3.IDENTITY)


class KidnapDetector:
    """Attributes:
    standing: a contradiction by two images or more, until a marker agrees with the estimate.
    latest: the last such one.
    """

    def __init__(self) -> None:
        self.standing: Contradiction | None = None
        self.latest: Contradiction | None = None
        self._newest: Contradiction | None = None
        self._followed: Contradiction | None = None

    def clear(self) -> None:
        self.standing = self._newest = None

    def add(self, time: float, start: Start, position: Floats) -> bool:
        """Take the pose that an image gives; return whether images have insisted on one.

        A false id comes for one image, and seldom fits gravity.
        """
        last = self._newest
        if not (last and last.ids & start.ids and abs(time - last.time) <= TIMEOUT):
            last = None
        since, images = (last.since, last.images + 1) if last else (time, 1)
        self._newest = Contradiction(
            since, time, images, start.ids, start.turn, position, start.position
        )
        if last:
            self.standing = self.latest = self._newest
        return images > CONFIRMATIONS and time - since > PATIENCE * STEP

    def follow(self) -> set[int]:
        """Note a restart. If it undoes the one before, return the markers that had caused that."""
        first, second = self._followed, self.standing
        self._followed = second
        self.clear()
        if not (first and second) or first.ids & second.ids:
            return set()
        driven = so3.rotate(so3.inverse(first.turn), so3.subtract(second.origin, first.position))
        left = so3.norm(so3.subtract(so3.add(first.origin, driven), second.position))
        turn = so3.distance(second.turn, so3.inverse(first.turn))
        if left > UNDONE * second.distance or turn > max(UNDONE * second.angle, LARGE_ANGLE):
            return set()
        self._followed = None
        return first.ids

    def add_to(self, covariance: Array) -> None:
        """Let two sigma of the attitude and position reach the other pose."""
        if other := self.standing:
            covariance[2, 2] += other.angle**2 / 4.0
            covariance[3:6, 3:6] += np.diag((1.0, 1.0, 0.1)) * other.distance**2 / 4.0
