"""OpenCV's ArUco module behind one interface, for the APIs before and after 4.7."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from ..errors import InputError
from ..files import suggestion
from ..geometry.batch import Array

# In 4.6, DetectorParameters() constructs and then crashes, so this must not be a try/except.
MODERN = hasattr(cv2.aruco, "ArucoDetector")
# OpenCV 4.5.4 keeps a square only if a second threshold finds it too.
_NEEDS_TWINS = tuple(map(int, cv2.__version__.split(".")[:2])) < (4, 6)
DICTIONARIES: dict[str, int] = {
    name.upper(): getattr(cv2.aruco, name) for name in dir(cv2.aruco) if name.startswith("DICT_")
}


class Detection(NamedTuple):
    id: int
    corners: Array  # (4, 2) pixels, clockwise from the marker's top left


def dictionary(name: str) -> Any:
    """Return a predefined dictionary. Case and the DICT_ prefix do not matter."""
    key = "DICT_" + name.upper().removeprefix("DICT_")
    if key not in DICTIONARIES:
        hint = suggestion(key, DICTIONARIES) or f"; there are {', '.join(DICTIONARIES)}"
        raise InputError(f"there is no dictionary {name!r}{hint}")
    return cv2.aruco.getPredefinedDictionary(DICTIONARIES[key])


def draw(name: str, marker_id: int, cell: int, border_bits: int = 1) -> Array:
    """Return a marker's picture with `cell` pixels a bit, and no white margin."""
    words = dictionary(name)
    if not 0 <= marker_id < len(words.bytesList):
        raise InputError(f"{name} has the ids 0 to {len(words.bytesList) - 1}, not {marker_id}")
    generate = cv2.aruco.generateImageMarker if MODERN else cv2.aruco.drawMarker
    side = cell * (words.markerSize + 2 * border_bits)
    return generate(words, marker_id, side, borderBits=border_bits)


def pattern(name: str, border_bits: int, marker_id: int) -> Array:
    """Return a marker's cells, 0 or 1, in a white margin. Its corners are NaN: on a Kalibr board,
    black squares touch the marker there.
    """
    cells = np.pad(draw(name, marker_id, 1, border_bits) > 0, 1, constant_values=True)
    shades = cells.astype(np.float32)
    shades[:: len(cells) - 1, :: len(cells) - 1] = np.nan
    return shades


class Detector:
    """Finds markers to the nearest pixel. `options` are fields of OpenCV's DetectorParameters."""

    def __init__(self, name: str, border_bits: int = 1, **options: float) -> None:
        self._dictionary = dictionary(name)
        self.cells = self._dictionary.markerSize + 2 * border_bits  # along a side
        create = cv2.aruco.DetectorParameters if MODERN else cv2.aruco.DetectorParameters_create
        self._parameters = create()
        for option, value in {"markerBorderBits": border_bits, **options}.items():
            setattr(self._parameters, option, value)
        if MODERN:
            self._detector = cv2.aruco.ArucoDetector(self._dictionary, self._parameters)

    def detect(self, grey: Array) -> list[Detection]:
        return self.detect_all(grey)[0]

    def detect_all(self, grey: Array) -> tuple[list[Detection], list[Array]]:
        """Return the markers, and the corners of the squares that hold no readable code."""
        if MODERN:
            corners, ids, unread = self._detector.detectMarkers(grey)
        else:
            corners, ids, unread = cv2.aruco.detectMarkers(
                grey, self._dictionary, parameters=self._parameters
            )
        pairs = () if ids is None else zip(ids.ravel().tolist(), corners)
        found = [Detection(id_, quad.reshape(4, 2)) for id_, quad in pairs]
        return found, [quad.reshape(4, 2) for quad in unread]


def one_threshold(window: int) -> dict[str, Any]:
    """Return the options for a single adaptive threshold, where the default tries three."""
    return {
        "adaptiveThreshWinSizeMin": window,
        "adaptiveThreshWinSizeMax": window + 2 * _NEEDS_TWINS,
        "adaptiveThreshWinSizeStep": 2,
    }


def all_thresholds() -> dict[str, Any]:
    """Return the options for a thorough search: OpenCV's own, unless squares need twins."""
    return one_threshold(3) | {"adaptiveThreshWinSizeMax": 13} if _NEEDS_TWINS else {}


def side(detection: Detection) -> float:
    """Return the length of a marker's shortest side in pixels."""
    (ax, ay), (bx, by), (cx, cy), (dx, dy) = detection.corners.tolist()
    edges = ((ax - bx, ay - by), (bx - cx, by - cy), (cx - dx, cy - dy), (dx - ax, dy - ay))
    return min(x * x + y * y for x, y in edges) ** 0.5


def refine(grey: Array, detection: Detection, cells: int, most: int = 5) -> Detection:
    """Move the corners to sub-pixel positions, in a window that stays within the border's cell."""
    reach = min(max(round(0.7 * side(detection) / cells), 2), most)
    corners = detection.corners.astype(np.float32).reshape(-1, 1, 2)
    criteria = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_MAX_ITER, 30, 0.01)
    corners = cv2.cornerSubPix(grey, corners, (reach, reach), (-1, -1), criteria)
    return Detection(detection.id, corners.reshape(4, 2))


def annotate(grey: Array, detections: list[Detection]) -> Array:
    """Return a BGR picture with each marker outlined and named."""
    picture = cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR)
    scale = max(grey.shape) / 1000
    for id_, corners in detections:
        outline = np.round(corners).astype(np.int32)
        cv2.polylines(picture, [outline], True, (0, 220, 0), max(round(3 * scale), 1), cv2.LINE_AA)
        place = (int(outline[:, 0].min()), max(int(outline[:, 1].min()) - 6, 12))
        for colour, width in (((0, 0, 0), 6), ((0, 255, 255), 2)):
            thickness = max(round(width * scale), 1)
            font = cv2.FONT_HERSHEY_SIMPLEX
            cv2.putText(picture, str(id_), place, font, scale, colour, thickness, cv2.LINE_AA)
    return picture
