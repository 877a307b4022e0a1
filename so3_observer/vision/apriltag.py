"""AprilTag 3: its corners in our order, and its detector as an optional back end."""

import ctypes
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.batch import Array
from .aruco import Detection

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
        self.library = pyapriltags.Detector(families=family(dictionary))

    def restart(self) -> None:
        """It keeps nothing from one picture to the next."""

    def detect(self, grey: Array) -> list[Detection]:
        found = self.library.detect(np.ascontiguousarray(grey))
        return [as_detection(item.tag_id, item.corners) for item in found]


class _Image(ctypes.Structure):
    """AprilTag's image_u8_t."""

    _fields_ = (
        *((name, ctypes.c_int32) for name in ("width", "height", "stride")),
        ("pixels", ctypes.POINTER(ctypes.c_uint8)),
    )


def draw(dictionary: str, ids: Iterable[int]) -> tuple[dict[int, Array], int]:
    """Return tags at a pixel a bit, and the bits along the square whose corners are detected.

    They are half a turn from AprilTag's own pictures, as OpenCV draws the families that it has.
    """
    detector: Any = AprilTagDetector(dictionary, 1).library
    codes, to_image = detector.tag_families[family(dictionary)], detector.libc.apriltag_to_image
    to_image.restype, count, patterns = ctypes.POINTER(_Image), codes.contents.ncodes, {}
    for id_ in ids:
        if not 0 <= id_ < count:
            raise InputError(f"{dictionary} has the ids 0 to {count - 1}, not {id_}")
        image = to_image(codes, id_).contents
        pixels = np.ctypeslib.as_array(image.pixels, (image.height, image.stride))
        patterns[id_] = pixels[:, : image.width][::-1, ::-1].copy()
    return patterns, codes.contents.width_at_border
