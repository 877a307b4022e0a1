"""The marker stage: images in, lines of sight out."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from ..diagnosis.lens import RectificationCheck
from ..errors import InputError
from ..geometry.batch import Array
from ..geometry.so3 import Vector
from ..health import Health, listed
from ..messages.records import MAX_MARKERS, SECOND, Directions, read_stamp
from ..parameters.stage_settings import MarkerSettings
from ..vision import apriltag, aruco, images, unreadable
from ..vision.calibration import read_calibration
from ..vision.camera import Camera, from_camera_info
from ..vision.tracker import MarkerTracker

MAX_STEP = SECOND // 4  # markers are not followed across a longer pause
INQUIRY_STEP = 5 * SECOND  # between searches for the reason why no marker is found
SELDOM = 0.05  # markers an image; as few may be chance readings
MAX_INFO_FRAMES = 16


class MarkerStage:
    """After each image, `grey` and `detections` hold what it was and what was found in it."""

    def __init__(self, settings: MarkerSettings) -> None:
        self.settings = settings
        self.health = Health()
        self.grey: Array = None
        self.detections: list[aruco.Detection] = []
        self.duplicates: Counter[int] = Counter()
        self.guess_lens: Callable[[tuple[int, int]], Camera] | None = None  # for any calibration
        self._opencv = settings.detector != "apriltag" and (
            settings.detector == "opencv"
            or apriltag.family(settings.dictionary) not in apriltag.OWN_FAMILIES
        )
        self._inverted, self._rectification = False, RectificationCheck()
        self._calibrations: dict[str, Camera] = {}  # by frame; an empty one fits any
        self._fitted: tuple[Camera, Camera] | None = None  # one of those, and it fitted to images
        self._stamp_ns = 0
        self._inquiry_ns: int | None = None
        if not settings.detections_topic:
            self._detector = self._make_detector()
        if settings.calibration_file:
            self.set_camera(
                read_calibration(settings.calibration_file, settings.calibration_camera)
            )

    def set_camera(self, calibration: Camera, frame: str = "") -> None:
        if (
            calibration != self._calibrations.get(frame)
            and len(self._calibrations) < MAX_INFO_FRAMES
        ):
            self._calibrations[frame] = calibration

    def set_camera_info(self, message: Any) -> None:
        """Keep a CameraInfo for all later images of its frame, whatever its stamp."""
        if self.settings.calibration_file or self.guess_lens:
            return
        try:
            self.set_camera(from_camera_info(message), message.header.frame_id.lstrip("/"))
        except InputError as error:
            self.health.warn(
                "camera_info_invalid", f"CameraInfo is unusable: {error}; set calibration_file"
            )

    def process_message(self, message: Any, pixels: Array = None) -> Directions | None:
        """Take an Image or a CompressedImage; `pixels` is its array if that is at hand."""
        try:
            grey = images.decode(message, pixels)
        except (InputError, cv2.error) as error:
            self.health.counts["images"] += 1
            self.health.warn("image_invalid", f"dropped an image: {str(error).strip()}")
            return None
        return self.process(read_stamp(message.header), message.header.frame_id, grey)

    def process(self, stamp_ns: int, frame: str, grey: Array) -> Directions | None:
        """Return the lines of sight, or None if no calibration fits the image."""
        counts = self.health.counts
        if not 0 < stamp_ns - self._stamp_ns <= MAX_STEP:
            self._detector.restart()
        # The same picture must give the very same rays, by which the observer knows it is frozen.
        if not (self.detections and _are_equal(grey, self.grey)):
            self.detections = self._detector.detect(255 - grey if self._inverted else grey)
        self._stamp_ns, self.grey = stamp_ns, grey
        if not self.detections and counts["markers"] <= SELDOM * counts["images"]:
            self._inquire()
        return self._sight(stamp_ns, frame, (grey.shape[1], grey.shape[0]))

    def process_detections(self, message: Any) -> Directions | None:
        """Take an AprilTagDetectionArray. See `detections_rectified` for its pixels."""
        self.detections = [
            apriltag.as_detection(item.id, [(corner.x, corner.y) for corner in item.corners])
            for item in message.detections[: 2 * MAX_MARKERS]
            if item.id >= 0
        ]
        seen = self._sight(read_stamp(message.header), message.header.frame_id, None)
        if seen and seen.corners and not 0 <= seen.stamp_ns - self._stamp_ns < MAX_STEP:
            self._stamp_ns = seen.stamp_ns
            self._check_rectification(seen)
        return seen

    def _check_rectification(self, seen: Directions) -> None:
        assert self._fitted
        check, (raw, used) = self._rectification, self._fitted
        if raw.P and (any(raw.distortion) or raw.model == "equidistant") and not check.is_done:
            item = max(
                self.detections, key=lambda item: np.ptp(item[1]) * (item.id in seen.corners)
            )
            other = (raw.rectified() if used is raw else raw).sight([item])[1]
            if item.id in other and item.id in seen.corners and not self.settings.rectified:
                check.add(seen.corners[item.id], other[item.id], used is not raw)
        if check.finding:
            self.health.warn(*check.finding)

    def waiting_for(self) -> str:
        settings = self.settings
        if not settings.detect_markers:
            return ""
        if not self.health.counts["images"]:
            topic = settings.detections_topic
            return f"detections on {topic}" if topic else f"images on {settings.image_topic}"
        if not self._calibrations:
            return f"CameraInfo on {settings.info_topic()}, or a calibration_file"
        return ""

    def status(self) -> dict[str, str]:
        return {"markers in view": listed(item.id for item in self.detections)}

    def _make_detector(self) -> MarkerTracker | apriltag.AprilTagDetector:
        settings = self.settings
        if self._opencv:
            return MarkerTracker(settings.dictionary, settings.border_bits, settings.track_markers)
        return apriltag.AprilTagDetector(settings.dictionary, settings.border_bits)

    def _sight(self, stamp_ns: int, frame: str, size: tuple[int, int] | None) -> Directions | None:
        self.health.counts["images"] += 1
        self.health.counts["markers"] += len(self.detections)
        if self.guess_lens and size:
            self._calibrations = {"": self.guess_lens(size)}
        try:
            info_frame = self._info_frame(frame.lstrip("/"))
            camera = self._fit(self._calibrations[info_frame], size)
        except InputError as error:
            cause = "calibration_mismatch" if self._calibrations else "no_calibration"
            self.health.warn(cause, f"dropped an image: {error}")
            return None
        if suited := camera.size_it_suits():
            self.health.warn(
                "camera_model",
                "the camera's intrinsics do not belong to its {} x {} pictures: the principal "
                "point "
                "suits {} x {}. Calibrate it at this size".format(*camera.size or (), *suited),
            )
        vectors, corners = self._rays(camera)
        frame = self.settings.camera_frame or frame or info_frame
        height = (size or camera.size or (0, 0))[1]
        rows = {
            id_: ((pixels[:, 1] + 0.5) / height - 0.5).tolist()
            for id_, pixels in self.detections
            if height and id_ in corners
        }
        return Directions(stamp_ns, frame, vectors, "", corners, camera.baseline, rows=rows)

    def _info_frame(self, frame: str) -> str:
        """Return the frame of an image's own calibration."""
        known = self._calibrations
        if not known:
            raise InputError("there is no CameraInfo yet, and no calibration_file")
        for name in (frame, ""):
            if name in known:
                return name
        text = f"the image has the frame {frame!r}, and CameraInfo has {listed(map(repr, known))}"
        if len(known) > 1 or (frame and self.settings.camera_number):
            raise InputError(f"{text}; set camera_info_topic")
        if frame:
            self.health.warn("camera_info_frame", f"{text}; it is used, but is it this camera's?")
        return next(iter(known))

    def _fit(self, calibration: Camera, size: tuple[int, int] | None) -> Camera:
        """Return the model of images of that size; without one, of the rectified image."""
        if self._fitted and self._fitted[0] is calibration and size in (None, self._fitted[1].size):
            return self._fitted[1]
        camera, settings = calibration, self.settings
        if (
            settings.rectified
            or "image_rect" in settings.image_topic
            or (size is None and camera.P and settings.detections_rectified)
        ):
            camera = camera.rectified()
        if size:
            width, height = camera.size or size
            scale = (size[0] / width, size[1] / height)
            if scale != (1.0, 1.0) and not settings.scale_calibration:
                raise InputError(
                    f"it is {size[0]} x {size[1]}, but the calibration is for {width} x {height}. "
                    "Set scale_calibration:=true if it is resized and not cropped"
                )
            camera = camera.resampled(size, scale)
        self._fitted = (calibration, camera)
        return camera

    def _rays(self, camera: Camera) -> tuple[dict[int, Vector], dict[int, Any]]:
        counts = Counter(item.id for item in self.detections)
        if repeated := [id_ for id_, count in counts.items() if count > 1]:
            self.duplicates.update(repeated)
            self.health.warn(
                "duplicate_marker",
                f"marker {listed(repeated)} is in view twice or more, so it is left out",
            )
        if len(counts) > MAX_MARKERS:
            self.health.warn("too_many_markers", f"the limit is {MAX_MARKERS} markers an image")
        single = [item for item in self.detections if counts[item.id] == 1][:MAX_MARKERS]
        vectors, corners = camera.sight(single)
        if len(vectors) < len(single):
            self.health.warn(
                "outside_calibration", "left out a marker where the lens model has no inverse"
            )
        return vectors, corners

    def _inquire(self) -> None:
        """Now and then, look for the reason why no marker is found."""
        if self._inquiry_ns is not None and abs(self._stamp_ns - self._inquiry_ns) < INQUIRY_STEP:
            return
        self._inquiry_ns, settings, warn = self._stamp_ns, self.settings, self.health.warn
        if unreadable.is_blank(self.grey):
            if self.health.counts["images"]:  # A camera's first picture often is.
                warn("image_blank", "the pictures are blank: check the lens cap and the exposure")
        elif not self._opencv:
            return
        elif altered := unreadable.alteration(self.grey, settings.dictionary, settings.border_bits):
            self._inverted, mirrored = altered
            self._detector.restart()
            if mirrored:
                warn("image_mirrored", "the pictures are mirrored; turn the driver's flip off")
            else:
                warn(
                    "markers_inverted", "the markers are inverted, white on black, and are read so"
                )
        elif match := unreadable.matching_dictionary(self.grey):
            warn(
                "wrong_dictionary",
                f"no marker of {settings.dictionary} with border_bits {settings.border_bits} is in "
                f"view, but dictionary:={match[0]} with border_bits:={match[1]} would match",
            )


def _are_equal(first: Array, second: Array) -> bool:
    return np.array_equal(first[::32, ::32], second[::32, ::32]) and np.array_equal(first, second)
