"""The subscriptions that bring positions: TF and the pose topics."""

from collections.abc import Callable
from functools import partial
from typing import Any

from tf2_msgs.msg import TFMessage

from ..errors import InputError
from ..health import Health
from ..messages.poses import POSE_TYPES
from ..messages.records import Transform
from .base import BaseNode, message_class, require_type

LOOK_PERIOD = 0.2  # s


class PositionInputs:
    """A pose topic is subscribed once its publisher shows its type."""

    def __init__(
        self,
        node: BaseNode,
        health: Health,
        on_transforms: Callable[[list[Transform], bool], object],
        on_pose: Callable[[Any, int | None], object],
    ) -> None:
        self._node, self._health, self._on_pose = node, health, on_pose
        self._waiting = node.settings.pose_sources()
        topic = node.settings.tf_topic
        node.subscribe_latched(TFMessage, f"{topic}_static", lambda tf: on_transforms(tf, True))
        node.subscribe(TFMessage, topic, lambda tf: on_transforms(tf, False))
        for topic in self._waiting:
            node.resolve(topic)
        if self._waiting:
            node.every(LOOK_PERIOD, self._look_for_publishers)

    def _look_for_publishers(self) -> None:
        for topic, marker_id in list(self._waiting.items()):
            for offer in self._node.offers(topic)[:1]:
                try:
                    require_type(topic, offer.topic_type, POSE_TYPES)
                    type_ = message_class(offer.topic_type)
                except InputError as error:
                    self._health.warn("pose_type", str(error))
                    continue
                self._node.subscribe(type_, topic, partial(self._on_message, marker_id))
                del self._waiting[topic]

    def _on_message(self, marker_id: int | None, message: Any) -> None:
        self._on_pose(message, marker_id)
