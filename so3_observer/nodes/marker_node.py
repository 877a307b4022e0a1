"""The marker node."""

from array import array
from dataclasses import replace
from typing import Any

import cv2
import numpy as np
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, PointCloud2

from ..messages import cdr
from ..messages.records import DETECTIONS_TYPE, Directions
from ..parameters.stage_settings import MarkerSettings
from ..stages.marker_stage import MarkerStage
from ..vision import aruco, images
from .base import BaseNode, message_class
from .diagnostics import Diagnostics

POLICIES = {"reliable": ReliabilityPolicy.RELIABLE, "best_effort": ReliabilityPolicy.BEST_EFFORT}
IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")


class MarkerNode(BaseNode):
    """It serves one camera. If the parameters name several, `index` says which."""

    is_heavy = polls_first = True

    def __init__(self, index: int = 0) -> None:
        super().__init__(f"marker_{index + 1}" if index else "marker", MarkerSettings)
        cv2.setNumThreads(1)  # On windows this small, more threads only take the others' cores.
        cameras = self.settings.each_camera()
        self.camera_count = len(cameras)
        self._camera = camera = cameras[index]
        self._stage = stage = MarkerStage(
            replace(camera, image_topic=self.resolve(camera.image_topic))
        )
        self._diagnostics = Diagnostics(self, stage, "images")
        self._output = self.advertise(PointCloud2, camera.line_of_sight_topic)
        suffix = f"_{camera.camera_number}" if camera.camera_number > 1 else ""
        self._debug = self.advertise(Image, f"debug_image{suffix}", 1)
        self._source: tuple[Any, str, Any] | None = None
        if not camera.detect_markers:
            return
        self.subscribe_latched(CameraInfo, camera.info_topic(), stage.set_camera_info)
        self.watch_type(camera.info_topic(), ("sensor_msgs/msg/CameraInfo",), stage.health)
        if topic := camera.detections_topic:
            self.subscribe(message_class(DETECTIONS_TYPE), topic, self._on_detections, leads=True)
            self.watch_type(topic, (DETECTIONS_TYPE,), stage.health)
        else:
            self._bridge = self._make_bridge()
            self._follow_camera()
            self.every(0.25, self._follow_camera)
            self.watch_type(camera.image_topic, IMAGE_TYPES, stage.health)

    def _follow_camera(self) -> None:
        """Subscribe in the camera's own form and reliability.

        Best effort hears any publisher, but loses most large images that reliable would deliver.
        The queue holds one image, so that under load old ones are dropped and none grows stale.
        """
        raw, transport = self._camera.image_topic, self._camera.image_transport
        forms = [(Image, raw)] if transport != "compressed" else []
        if transport != "raw":
            names = (f"{raw}/compressed", f"{self.resolve(raw)}/compressed", raw)
            forms += [(CompressedImage, name) for name in names]
        for type_, topic in forms:
            offers = [
                info.qos_profile.reliability
                for info in self.offers(topic)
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
            if self.leader:
                self.unsubscribe(self.leader)
            self._source = (type_, topic, policy)
            qos = QoSProfile(depth=1, reliability=policy)
            self.subscribe(type_, topic, self._on_image, qos, leads=True)

    def _on_image(self, message: Any) -> None:
        pixels = None
        if self._bridge and isinstance(message, Image) and images.is_packed(message):
            pixels = self._bridge.imgmsg_to_cv2(message)
        before = self._stage.grey
        self._publish(self._stage.process_message(message, pixels))
        if self._stage.grey is not before and self._debug.wanted():
            picture = aruco.annotate(self._stage.grey, self._stage.detections)
            height, width = picture.shape[:2]
            debug = Image(header=message.header, height=height, width=width, encoding="bgr8")
            debug.step, debug.data = 3 * width, array("B", picture.tobytes())
            self._debug.publish(debug)

    def _on_detections(self, message: Any) -> None:
        self._publish(self._stage.process_detections(message))

    def _publish(self, sightings: Directions | None) -> None:
        if sightings:
            self._output.send(cdr.write_directions(sightings))
        self._diagnostics.note_stamp(self.stamp_ns)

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
