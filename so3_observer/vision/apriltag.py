"""AprilTag 3: its corners in our order, and its detector as an optional back end."""

import ctypes
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.batch import Array
from .aruco import Detection
from .pattern_fit import PatternFit

OPENCVS_FAMILIES = ("tag16h5", "tag25h9", "tag36h11")
OWN_FAMILIES = (
    "tagStandard41h12",
    "tagStandard52h13",
    "tagCircle21h7",
    "tagCircle49h12",
    "tagCustom48h12",
)
OPENCV_ORDER = [1, 0, 3, 2]


def family(dictionary: str) -> str:
    """Return AprilTag's name for a dictionary, or nothing if it has no such family."""
    name = dictionary.lower().removeprefix("dict_").removeprefix("april").replace("_", "")
    names = {item.lower(): item for item in OPENCVS_FAMILIES + OWN_FAMILIES}
    return names.get(name) or names.get(f"tag{name}", "")


def as_detection(marker_id: int, corners: Array) -> Detection:
    """AprilTag puts a pixel's centre at a half, where OpenCV and CameraInfo have a whole number."""
    return Detection(marker_id, np.asarray(corners)[OPENCV_ORDER] - 0.5)


class AprilTagDetector:
    """It stands in for a MarkerTracker, and searches all of every picture."""

    def __init__(self, dictionary: str, border_bits: int) -> None:
        if not family(dictionary) or border_bits != 1:
            raise InputError(
                f"AprilTag 3 cannot read {dictionary} with border_bits {border_bits}; it has "
                f"{', '.join(OPENCVS_FAMILIES + OWN_FAMILIES)}"
            )
        try:
            import pyapriltags
        except ImportError:
            raise InputError(
                f"AprilTag 3, for {dictionary}, needs the pip package pyapriltags"
            ) from None
        self.library: Any = pyapriltags.Detector(families=family(dictionary))
        self._family = self.library.tag_families[family(dictionary)]
        self.count: int = self._family.contents.ncodes
        self.cells: int = self._family.contents.width_at_border  # along the square of the corners
        self._pattern_fit = PatternFit(self._pattern, self.cells)

    def restart(self) -> None:
        """It keeps nothing from one picture to the next."""

    def detect(self, grey: Array) -> list[Detection]:
        return self._pattern_fit.refine(grey, self.outlines(grey))

    def outlines(self, grey: Array) -> list[Detection]:
        """Return the markers with AprilTag's own corners."""
        found = self.library.detect(np.ascontiguousarray(grey))
        return [as_detection(item.tag_id, item.corners) for item in found]

    def picture(self, marker_id: int) -> Array:
        """Return a tag at a pixel a bit.

        It is half a turn from AprilTag's own picture, as OpenCV draws the families that it has.
        """
        libc = self.library.libc
        libc.apriltag_to_image.restype = ctypes.POINTER(_Image)
        image = (pointer := libc.apriltag_to_image(self._family, marker_id)).contents
        pixels = np.ctypeslib.as_array(image.pixels, (image.height, image.stride))
        pixels = pixels[:, : image.width][::-1, ::-1].copy()
        libc.image_u8_destroy(pointer)
        return pixels

    def _pattern(self, marker_id: int) -> Array:
        """A cell that is neither a bit nor in the border's two rings may have any shade: NaN."""
        codes, picture = self._family.contents, self.picture(marker_id)
        outside = (len(picture) - self.cells) // 2
        from_middle = np.abs(np.arange(len(picture)) - 0.5 * (len(picture) - 1))
        known = np.abs(np.maximum.outer(from_middle, from_middle) - 0.5 * self.cells) < 1.0
        for x, y in zip(codes.bit_x[: codes.nbits], codes.bit_y[: codes.nbits]):
            known[-1 - outside - y, -1 - outside - x] = True
        return np.where(known, picture > 0, np.nan).astype(np.float32)


class _Image(ctypes.Structure):
    """AprilTag's image_u8_t."""

    _fields_ = (
        *((name, ctypes.c_int32) for name in ("width", "height", "stride")),
        ("pixels", ctypes.POINTER(ctypes.c_uint8)),
    )


def draw(dictionary: str, ids: Iterable[int]) -> tuple[dict[int, Array], int]:
    """Return tags at a pixel a bit, and the bits along the square whose corners are detected."""
    detector, pictures = AprilTagDetector(dictionary, 1), {}
    for id_ in ids:
        if not 0 <= id_ < detector.count:
            raise InputError(f"{dictionary} has the ids 0 to {detector.count - 1}, not {id_}")
        pictures[id_] = detector.picture(id_)
    return pictures, detector.cells
