"""Finds out why a picture shows no marker: it is blank or altered, or of another dictionary."""

import cv2

from ..geometry.batch import Array
from .aruco import DICTIONARIES, Detector, side

MAX_SIDE = 1024  # pixels; a larger picture is searched in a smaller copy
LEAST_BITS = 25  # in all the codes that are read; fewer turn up in any clutter
BLANK = 1.5  # grey levels of deviation


def is_blank(grey: Array) -> bool:
    return cv2.meanStdDev(grey[::4, ::4])[1].item() < BLANK


def alteration(grey: Array, dictionary: str, border_bits: int) -> tuple[bool, bool] | None:
    """Return whether a picture must be inverted, and mirrored, for its markers to read."""
    grey = _small(grey)
    scores = {}
    for inverted in (False, True):
        for mirrored in (False, True):
            picture = 255 - grey if inverted else grey
            picture = cv2.flip(picture, 1) if mirrored else picture
            scores[inverted, mirrored] = _bits_read(picture, dictionary, border_bits)
    best = max(scores, key=lambda key: scores[key])
    return best if any(best) and scores[best] >= LEAST_BITS else None


def matching_dictionary(grey: Array) -> tuple[str, int] | None:
    """Return the dictionary and border width that find most in a picture, if any finds enough."""
    grey = _small(grey)
    scores = {
        (name, border_bits): _bits_read(grey, name, border_bits)
        for name in DICTIONARIES
        if not name.endswith(("_50", "_100", "_250"))  # These are the start of their _1000.
        for border_bits in (1, 2)
    }
    best = max(scores, key=lambda key: scores[key])
    return best if scores[best] >= LEAST_BITS else None


def _small(grey: Array) -> Array:
    scale = MAX_SIDE / max(grey.shape)
    if scale >= 1.0:
        return grey
    return cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)


def _bits_read(grey: Array, dictionary: str, border_bits: int) -> int:
    detector = Detector(dictionary, border_bits, errorCorrectionRate=0.0)
    ids = {item.id for item in detector.detect(grey) if side(item) > 3 * detector.cells}
    return len(ids) * (detector.cells - 2 * border_bits) ** 2
