"""The marker stage: images in, lines of sight out."""

from collections import Counter
from typing import Any

import cv2

from ..errors import InputError
from ..geometry.batch import Array
from ..geometry.so3 import Vector
from ..parameters.stage_settings import MarkerSettings
from ..sensors.health import Health, listed
from ..sensors.messages import MAX_MARKERS, SECOND, Directions, read_stamp
from ..vision import aruco, images
from ..vision.calibration import read_calibration
from ..vision.camera import Camera, from_camera_info
from ..vision.tracker import MarkerTracker

MAX_STEP = SECOND // 4  # markers are not followed across a longer pause
DICTIONARY_STEP = 5 * SECOND  # between tries of the other dictionaries


class MarkerStage:
    """After each image, `grey` and `detections` hold what it was and what was found in it."""

    def __init__(self, settings: MarkerSettings) -> None:
        self.settings = settings
        self.health = Health()
        self.grey: Array = None
        self.detections: list[aruco.Detection] = []
        self._tracker = MarkerTracker(
            settings.dictionary, settings.border_bits, settings.track_markers
        )
        self._calibration: Camera | None = None
        self._camera: Camera | None = None  # the calibration, fitted to the images
        self._info_frame = ""
        self._stamp_ns = 0
        self._tried_ns: int | None = None
        if settings.calibration_file:
            self.set_camera(
                read_calibration(settings.calibration_file, settings.calibration_camera)
            )

    def set_camera(self, calibration: Camera) -> None:
        if calibration != self._calibration:
            self._calibration, self._camera = calibration, None

    def set_camera_info(self, message: Any) -> None:
        """Keep a CameraInfo for all later images, whatever its stamp."""
        self._info_frame = message.header.frame_id
        if self.settings.calibration_file:
            return
        try:
            camera = from_camera_info(message)
        except InputError as error:
            self.health.warn(
                "camera_info_invalid", f"CameraInfo is unusable: {error}; set calibration_file"
            )
            return
        self.set_camera(camera)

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
        self.health.counts["images"] += 1
        if not 0 < stamp_ns - self._stamp_ns <= MAX_STEP:
            self._tracker.restart()
        self._stamp_ns, self.grey = stamp_ns, grey
        self.detections = self._tracker.detect(grey)
        self.health.counts["markers"] += len(self.detections)
        if not self.health.counts["markers"]:
            self._try_other_dictionaries()
        try:
            camera = self._camera_for(grey.shape[1], grey.shape[0])
        except InputError as error:
            cause = "calibration_mismatch" if self._calibration else "no_calibration"
            self.health.warn(cause, f"dropped an image: {error}")
            return None
        frame = self.settings.camera_frame or frame or self._info_frame
        return Directions(stamp_ns, frame, self._rays(camera))

    def waiting_for(self) -> str:
        if not self.settings.detect_markers:
            return ""
        if not self.health.counts["images"]:
            return f"images on {self.settings.image_topic}"
        if self._calibration is None:
            return f"CameraInfo on {self.settings.info_topic()}, or a calibration_file"
        return ""

    def status(self) -> dict[str, str]:
        return {"markers in view": listed(item.id for item in self.detections)}

    def _camera_for(self, width: int, height: int) -> Camera:
        if self._camera and self._camera.size == (width, height):
            return self._camera
        camera = self._calibration
        if camera is None:
            raise InputError("there is no CameraInfo yet, and no calibration_file")
        if self.settings.rectified or "image_rect" in self.settings.image_topic:
            camera = camera.rectified()
        calibrated_width, calibrated_height = camera.size or (width, height)
        scale = (width / calibrated_width, height / calibrated_height)
        if scale != (1.0, 1.0) and not self.settings.scale_calibration:
            raise InputError(
                f"it is {width} x {height}, but the calibration is for {calibrated_width} x "
                f"{calibrated_height}. Set scale_calibration:=true if it is resized and not cropped"
            )
        self._camera = camera.resampled((width, height), scale)
        return self._camera

    def _rays(self, camera: Camera) -> dict[int, Vector]:
        counts = Counter(item.id for item in self.detections)
        if repeated := [id_ for id_, count in counts.items() if count > 1]:
            self.health.warn(
                "duplicate_marker",
                f"marker {listed(repeated)} is in view twice or more, so it is left out",
            )
        if len(counts) > MAX_MARKERS:
            self.health.warn("too_many_markers", f"the limit is {MAX_MARKERS} markers an image")
        single = [item for item in self.detections if counts[item.id] == 1][:MAX_MARKERS]
        vectors = {id_: ray for id_, corners in single if (ray := camera.line_of_sight(corners))}
        if len(vectors) < len(single):
            self.health.warn(
                "outside_calibration", "left out a marker where the lens model has no inverse"
            )
        return vectors

    def _try_other_dictionaries(self) -> None:
        if self._tried_ns is not None and abs(self._stamp_ns - self._tried_ns) < DICTIONARY_STEP:
            return
        self._tried_ns = self._stamp_ns
        if match := aruco.matching_dictionary(self.grey):
            self.health.warn(
                "wrong_dictionary",
                f"no marker of {self.settings.dictionary} with border_bits "
                f"{self.settings.border_bits} is in view, but dictionary:={match[0]} with "
                f"border_bits:={match[1]} would match",
            )
