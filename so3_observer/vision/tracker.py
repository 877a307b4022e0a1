"""Finds markers in a sequence of images without searching all of every one at full size.

A window follows each marker seen lately. New large markers come from a quarter-size copy of every
second image, and new small ones from a half-size copy of one of BANDS bands in each image.
"""

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from ..geometry.batch import Array
from .aruco import MODERN, Detection, Detector, all_thresholds, one_threshold, pattern, refine, side
from .crowd_tracker import CrowdTracker
from .pattern_fit import PatternFit
from .squares import window

SMALL_IMAGE = 400_000  # pixels; in a smaller one, CrowdTracker does better than windows
BANDS = 5
FAINT_SWEEPS = 4  # one sweep in so many also traces faint edges, which takes half as long again
DIM = 20.0  # grey levels of deviation, below which every sweep does
RIM = 4  # pixels
EDGE = 12.0  # pixels from the edge within which a marker in a smaller copy may be cut
MAX_MISSES = 3  # images for which a lost marker keeps its window
MAX_TRACKS = 24  # beyond this, the windows cost more than the whole image
THOROUGH_EVERY = 10  # pictures without a marker, after which OpenCV's full search has a try
MAX_LOOKS = 4  # closer looks in one image at squares that could not be read
# Before 4.7, the outline of a narrow white margin hides the marker inside it.
_SEPARATE = {} if MODERN else {"minMarkerDistanceRate": 0.02}
_STILL = np.zeros(2)


@dataclass
class _Track:
    id: int
    corners: Array
    motion: Array  # pixels an image
    misses: int = 0


class MarkerTracker:
    def __init__(self, dictionary: str, border_bits: int = 1, track: bool = True) -> None:
        def detector(least_perimeter: float, **options: float) -> Detector:
            options |= {"minMarkerPerimeterRate": least_perimeter, **_SEPARATE}
            return Detector(dictionary, border_bits, **options)

        self._whole = detector(0.03, **all_thresholds())
        self._scanners = {
            (shrink, faint): detector(
                least, adaptiveThreshConstant=7 if faint else 24, **one_threshold(7)
            )
            for shrink, least in ((4, 0.09), (2, 0.035))
            for faint in (False, True)
        }
        self._window = detector(0.4, **one_threshold(13))
        self._retry = detector(0.3)
        self._cells = self._whole.cells
        self._track, self._on_a_board = track, border_bits > 1
        self._crowd = CrowdTracker(dictionary, border_bits)
        self._pattern_fit = PatternFit(partial(pattern, dictionary, border_bits), self._cells)
        self._tracks: list[_Track] = []
        self._shape: tuple[int, ...] = ()
        self._count = 0

    def restart(self) -> None:
        """Search all of the next image: it does not follow on from the last."""
        self._shape = ()

    def detect(self, grey: Array) -> list[Detection]:
        """Return the markers with sub-pixel corners. An id may be there more than once."""
        return self._pattern_fit.refine(grey, self.outlines(grey))

    def outlines(self, grey: Array) -> list[Detection]:
        """Return the markers with the corners of their outlines."""
        follows, self._shape = grey.shape == self._shape, grey.shape
        follows &= self._track
        crowded = grey.size <= SMALL_IMAGE or len(self._tracks) > MAX_TRACKS or self._on_a_board
        if follows and crowded:
            found = _distinct(self._crowd.detect(grey))
            self._count += 1
            if found or self._count % THOROUGH_EVERY:
                self._tracks = [_Track(*item, _STILL) for item in found]
                return found
        if follows and not crowded:
            found = self._follow(grey)
        else:
            found, self._tracks = self._whole.detect(grey), []
        if self._on_a_board and not follows:  # OpenCV cannot part tags that touch other squares.
            found += self._crowd.search(grey)
        if crowded:
            found = self._crowd.fit_edges(grey, _distinct(found))
        else:
            found = [refine(grey, detection, self._cells) for detection in _distinct(found)]
        self._update_tracks(found)
        self._crowd.start_from(found)
        return found

    def _follow(self, grey: Array) -> list[Detection]:
        self._count += 1
        found: list[Detection] = []
        if self._count % 2:
            found += self._scan(grey, 4, 0, len(grey), found)
        for track in self._tracks:
            expected = Detection(track.id, track.corners + track.motion * (track.misses + 1))
            if not any(_same(expected, item) for item in found):
                found += self._look_for(grey, expected, np.abs(track.motion).max())
        # Bands overlap by the size of a marker that is too small for the quarter-size copy.
        overlap = min(12 * self._cells, len(grey) // 2)
        step = (len(grey) - overlap) / BANDS
        top = int(step * (self._count % BANDS))
        return found + self._scan(grey, 2, top, top + int(step) + overlap + 2, found)

    def _look_for(self, grey: Array, expected: Detection, speed: float) -> list[Detection]:
        size, overhang = side(expected), _overhang(grey, expected.corners)
        margin = 12.0 + 0.15 * size + 0.5 * speed
        if overhang > 0.5 * margin:
            return []
        shrink = 2 if size > 10 * self._cells and overhang < -EDGE else 1
        found = _search(self._window, grey, expected.corners, margin, shrink)
        if all(item.id != expected.id for item in found):
            found = _search(self._retry, grey, expected.corners, 2.0 * margin + 10.0, shrink)
        return found

    def _scan(
        self, grey: Array, shrink: int, top: int, bottom: int, known: list[Detection]
    ) -> list[Detection]:
        """Search some rows for new markers in a smaller copy."""
        small = cv2.resize(grey[top:bottom], None, fx=1 / shrink, fy=1 / shrink)
        # A light rim closes the outline of a marker that is just coming into view.
        small = cv2.copyMakeBorder(small, RIM, RIM, RIM, RIM, cv2.BORDER_CONSTANT, value=200)
        faint = (
            self._count // BANDS % FAINT_SWEEPS == 0
            or cv2.meanStdDev(small[RIM:-RIM:8, RIM:-RIM])[1].item() < DIM
        )
        read, unread = self._scanners[shrink, faint].detect_all(small)
        origin = np.array([0.0, top]) + shrink * (0.5 - RIM) - 0.5
        found = []
        for id_, corners in read:
            marker = Detection(id_, shrink * corners + origin)
            if any(_same(marker, item) for item in known):
                continue
            if _overhang(grey[top:bottom], marker.corners - (0, top)) < -EDGE:
                found.append(refine(grey, marker, self._cells, most=8))
            elif inside := _search(self._window, grey, marker.corners, 16.0):
                found += inside
            elif all(track.id != id_ for track in self._tracks):  # It is cut; watch the place.
                self._tracks.append(_Track(*marker, np.zeros(2)))
        squares = [Detection(-1, shrink * corners + origin) for corners in unread]
        squares = [item for item in squares if side(item) < 3 * shrink * self._cells]
        contrasts = [_inner_contrast(grey, item.corners) for item in squares]
        for contrast, index in sorted(zip(contrasts, range(len(squares))))[-MAX_LOOKS:]:
            corners = squares[index].corners
            if contrast > 0.2 and not any(_contains(item, corners) for item in known + found):
                found += _search(self._retry, grey, corners, 5.0 * shrink)
        return found

    def _update_tracks(self, found: list[Detection]) -> None:
        lost = {track.id: track for track in self._tracks}
        self._tracks = []
        for detection in found:
            motion = np.zeros(2)
            if track := lost.pop(detection.id, None):
                shift = (detection.corners - track.corners).sum(axis=0) / 4
                motion = shift / (track.misses + 1) if np.abs(shift).max() < 400.0 else motion
            self._tracks.append(_Track(*detection, motion))
        for track in lost.values():
            track.misses += 1
            if track.misses <= MAX_MISSES:
                self._tracks.append(track)


def _overhang(grey: Array, corners: Array) -> float:
    """Return how far the corners reach beyond the image; negative if all are inside."""
    xs, ys = zip(*corners.tolist())
    return max(-min(xs), -min(ys), max(xs) - grey.shape[1], max(ys) - grey.shape[0])


def _search(
    detector: Detector, grey: Array, points: Array, margin: float, shrink: int = 1
) -> list[Detection]:
    part, (left, top) = window(grey, points, margin)
    if min(part.shape) < 16:
        return []
    if shrink > 1:
        part = cv2.resize(part, None, fx=1 / shrink, fy=1 / shrink)
    origin = (left + 0.5 * shrink - 0.5, top + 0.5 * shrink - 0.5)
    return [Detection(id_, shrink * corners + origin) for id_, corners in detector.detect(part)]


def _inner_contrast(grey: Array, corners: Array) -> float:
    """Return the deviation over the mean inside a square: high for a code, low for a plain box."""
    inside, _ = window(grey, 0.5 * corners + corners.sum(axis=0) / 8, 0.0)
    if not inside.size:
        return 0.0
    mean, deviation = cv2.meanStdDev(inside)
    return deviation.item() / (mean.item() + 10.0)


def _contains(detection: Detection, corners: Array) -> bool:
    return np.abs((detection.corners - corners).sum(axis=0)).max() < 2.0 * side(detection)


def _same(first: Detection, second: Detection) -> bool:
    return first.id == second.id and np.abs(first.corners - second.corners).max() < 0.5 * side(
        first
    )


def _distinct(found: list[Detection]) -> list[Detection]:
    kept: list[Detection] = []
    for detection in found:
        if not any(_same(detection, other) for other in kept if other.id == detection.id):
            kept.append(detection)
    return sorted(kept, key=lambda detection: detection.id)
