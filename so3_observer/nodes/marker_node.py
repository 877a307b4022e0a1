"""The marker node."""

from array import array
from dataclasses import replace
from typing import Any

import cv2
import numpy as np
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from ..parameters.stage_settings import MarkerSettings
from ..sensors.messages import read_stamp
from ..stages.marker_stage import MarkerStage
from ..vision import aruco, images
from .base import BaseNode
from .conversions import DirectionsPublisher
from .diagnostics import Diagnostics

POLICIES = {"reliable": ReliabilityPolicy.RELIABLE, "best_effort": ReliabilityPolicy.BEST_EFFORT}


class MarkerNode(BaseNode):
    is_heavy = True

    def __init__(self) -> None:
        super().__init__("marker", MarkerSettings)
        cv2.setNumThreads(1)  # On windows this small, more threads only take the others' cores.
        settings = self.settings
        self._stage = MarkerStage(replace(settings, image_topic=self.resolve(settings.image_topic)))
        self._diagnostics = Diagnostics(self, self._stage, ("images",))
        self._output = DirectionsPublisher(self, settings.line_of_sight_topic)
        self._debug = self.advertise(Image, "debug_image", 1)
        self._bridge = self._make_bridge()
        self._source: tuple[Any, str, Any] | None = None
        self._subscription = None
        if settings.detect_markers:
            self.subscribe_latched(CameraInfo, settings.info_topic(), self._stage.set_camera_info)
            self._follow_camera()
            self.every(0.25, self._follow_camera)

    def _follow_camera(self) -> None:
        """Subscribe in the camera's own form and reliability.

        Best effort hears any publisher, but loses most large images that reliable would deliver.
        The queue holds one image, so that under load old ones are dropped and none grows stale.
        """
        raw, transport = self.settings.image_topic, self.settings.image_transport
        forms = [(Image, raw)] if transport != "compressed" else []
        if transport != "raw":
            names = (f"{raw}/compressed", f"{self.resolve(raw)}/compressed", raw)
            forms += [(CompressedImage, name) for name in names]
        for type_, topic in forms:
            offers = [
                info.qos_profile.reliability
                for info in self.get_publishers_info_by_topic(topic)
                if info.topic_type.endswith(f"/{type_.__name__}")
            ]
            if offers:
                break
        else:
            if self._source:
                return
            type_, topic = forms[0]
        reliable = offers and all(offer == ReliabilityPolicy.RELIABLE for offer in offers)
        override = self.overrides.get(
            f"qos_overrides.{self.resolve(topic)}.subscription.reliability"
        )
        policy = POLICIES.get(str(override)) or POLICIES["reliable" if reliable else "best_effort"]
        if (type_, topic, policy) != self._source:
            if self._subscription:
                self.destroy_subscription(self._subscription)
            self._source = (type_, topic, policy)
            qos = QoSProfile(depth=1, reliability=policy)
            self._subscription = self.subscribe(type_, topic, self._on_image, qos)

    def _on_image(self, message: Any) -> None:
        pixels = None
        if self._bridge and isinstance(message, Image) and images.is_packed(message):
            pixels = self._bridge.imgmsg_to_cv2(message)
        before = self._stage.grey
        if sightings := self._stage.process_message(message, pixels):
            self._output.publish(sightings)
        self._diagnostics.note_stamp(read_stamp(message.header))
        if self._stage.grey is not before and self._debug.get_subscription_count():
            picture = aruco.annotate(self._stage.grey, self._stage.detections)
            height, width = picture.shape[:2]
            debug = Image(header=message.header, height=height, width=width, encoding="bgr8")
            debug.step, debug.data = 3 * width, array("B", picture.tobytes())
            self._debug.publish(debug)

    def _make_bridge(self) -> Any:
        """Return a cv_bridge that works. Some builds fail with a newer NumPy or OpenCV."""
        try:
            from cv_bridge import CvBridge

            bridge = CvBridge()
            probe = Image(height=1, width=2, step=6, encoding="bgr8", data=bytes(range(6)))
            if np.array_equal(bridge.imgmsg_to_cv2(probe), [[[0, 1, 2], [3, 4, 5]]]):
                return bridge
            reason = "it misreads a test image"
        except Exception as error:  # A mismatch of builds raises anything from ImportError on.
            reason = f"{type(error).__name__}: {error}"
        self.get_logger().info(f"cv_bridge is unusable ({reason}); images are unpacked without it")
        return None
