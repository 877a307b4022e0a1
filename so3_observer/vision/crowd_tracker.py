"""Follows markers through small or crowded pictures, where a window for each would cost more.

New markers come from the outlines in a half-size copy, or on a board from the area around the known
ones. Those that the last picture had, and that no outline shows, are looked for where the motion of
the others has taken them.
"""

import cv2
import numpy as np

from ..geometry.batch import Array
from . import squares
from .aruco import Detection

MAX_SQUARES = 2048
MAX_MISSES = 2  # pictures for which a lost marker is still looked for
FULL_SEARCH_EVERY = 4  # pictures; a marker that is too small or too far away waits for this
OUTSIDE = 2.0  # pixels; a marker that is expected further out of the image is not looked for
NEARBY = 1.5  # of a marker's extent, around those that are known


class CrowdTracker:
    def __init__(self, dictionary: str, border_bits: int) -> None:
        self._reader = squares.CodeReader(dictionary, border_bits)
        self._known: dict[int, tuple[Array, int]] = {}  # corners, and pictures since they were seen
        self._count, self._erode = 0, border_bits > 1

    def start_from(self, found: list[Detection]) -> None:
        self._known = {id_: (corners, 0) for id_, corners in found}

    def detect(self, grey: Array) -> list[Detection]:
        self._count += 1
        if not self._known or self._count % FULL_SEARCH_EVERY == 0:
            found = self.search(grey)
        elif self._erode:
            found = self._search_nearby(grey)
        else:
            found = self.search(grey, shrink=2)
        seen = dict(found)
        lost = [id_ for id_ in self._known if id_ not in seen]
        expected = self._moved(lost, seen)
        in_view = ((expected > -OUTSIDE) & (expected < np.add(grey.shape[::-1], OUTSIDE))).all(
            (1, 2)
        )
        found += [item for item in self._read(grey, expected[in_view]) if item.id in lost]
        missing = {
            id_: (corners, self._known[id_][1] + 1)
            for id_, corners in zip(lost, expected)
            if self._known[id_][1] < MAX_MISSES
        }
        self.start_from(found)
        self._known = missing | self._known
        return found

    def search(self, grey: Array, shrink: int = 1) -> list[Detection]:
        """Return the markers whose outlines show, with no help from the last picture."""
        rough = squares.outlines(grey, self._reader.cells, shrink, self._erode)
        return self._read(grey, rough[:MAX_SQUARES])

    def fit_edges(self, grey: Array, found: list[Detection]) -> list[Detection]:
        if not found:
            return []
        rough = np.array([item.corners for item in found])
        fitted = squares.fit_edges(grey, rough, self._reader.cells)
        return [Detection(item.id, corners) for item, corners in zip(found, fitted)]

    def _search_nearby(self, grey: Array) -> list[Detection]:
        """A board's tags touch other squares, so a half-size copy cannot part them."""
        known = np.array([corners for corners, _ in self._known.values()])
        margin = NEARBY * np.abs(known[:, 0] - known[:, 2]).max()
        window, origin = squares.window(grey, known.reshape(-1, 2), margin)
        rough = squares.outlines(window, self._reader.cells, 1, True) if window.size else known[:0]
        return self._read(grey, rough[:MAX_SQUARES] + np.float32(origin))

    def _read(self, grey: Array, rough: Array) -> list[Detection]:
        if not len(rough):
            return []
        fitted = squares.fit_edges(grey, rough, self._reader.cells)
        return self._reader.read(grey, fitted)

    def _moved(self, lost: list[int], seen: dict[int, Array]) -> Array:
        """Return the lost markers' corners, moved as those of the markers seen in both pictures."""
        corners = np.array([self._known[id_][0] for id_ in lost], np.float32).reshape(-1, 4, 2)
        both = [id_ for id_ in seen if id_ in self._known]
        if not (lost and both):
            return corners
        before = np.concatenate([self._known[id_][0] for id_ in both])
        after = np.concatenate([seen[id_] for id_ in both])
        motion = cv2.findHomography(before, after)[0] if len(both) > 2 else None
        if motion is None:
            return corners + (after - before).mean(axis=0)
        return cv2.perspectiveTransform(corners, motion)
