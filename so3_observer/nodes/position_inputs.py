"""The subscriptions that bring positions: /tf, /tf_static and the pose topics."""

from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import PointStamped, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from ..sensors.health import Health
from ..sensors.messages import POSE_TYPES, Transform, read_pose, read_transforms
from .base import BaseNode

POSE_CLASSES = dict(
    zip(POSE_TYPES, (PoseStamped, PoseWithCovarianceStamped, PointStamped, Odometry))
)


class PositionInputs:
    """The fast ones are polled. A pose topic is subscribed once its publisher shows its type."""

    def __init__(
        self,
        node: BaseNode,
        health: Health,
        on_transforms: Callable[[list[Transform], bool], object],
        on_pose: Callable[[Transform, int | None], object],
    ) -> None:
        self._node, self._health, self._on_pose = node, health, on_pose
        self._waiting = node.settings.pose_sources()
        node.subscribe(
            TFMessage, "/tf", lambda tf: on_transforms(read_transforms(tf), False), polled=True
        )
        node.subscribe_latched(
            TFMessage, "/tf_static", lambda tf: on_transforms(read_transforms(tf), True)
        )
        for topic in self._waiting:
            node.resolve(topic)
        if self._waiting:
            self._timer = node.every(0.25, self._look_for_publishers)

    def _look_for_publishers(self) -> None:
        for topic, marker_id in list(self._waiting.items()):
            for info in self._node.get_publishers_info_by_topic(topic)[:1]:
                if info.topic_type in POSE_CLASSES:
                    callback = partial(self._on_message, marker_id)
                    self._node.subscribe(
                        POSE_CLASSES[info.topic_type], topic, callback, polled=True
                    )
                    del self._waiting[topic]
                else:
                    self._health.warn(
                        "pose_type",
                        f"{topic} is {info.topic_type}, not one of {', '.join(POSE_TYPES)}",
                    )
        if not self._waiting:
            self._timer.cancel()

    def _on_message(self, marker_id: int | None, message: Any) -> None:
        self._on_pose(read_pose(message), marker_id)
