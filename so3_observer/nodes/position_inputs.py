"""The subscriptions that bring positions: TF and the pose topics."""

from collections.abc import Callable
from functools import partial
from typing import Any

from tf2_msgs.msg import TFMessage

from ..health import Health
from ..messages.poses import POSE_TYPES
from ..messages.records import Transform
from .base import BaseNode
from .typed_inputs import subscribe_any


def subscribe_positions(
    node: BaseNode,
    health: Health,
    on_transforms: Callable[[list[Transform], bool], object],
    on_pose: Callable[..., object],
) -> None:
    """`on_pose` takes a message and a `marker_id`, which is None for the robot."""
    tf_topic = node.settings.tf_topic
    node.subscribe_latched(TFMessage, f"{tf_topic}_static", lambda tf: on_transforms(tf, True))
    node.subscribe(TFMessage, tf_topic, lambda tf: on_transforms(tf, False))
    types: dict[str, Any] = dict.fromkeys(POSE_TYPES)
    for topic, marker_id in node.settings.pose_sources().items():
        subscribe_any(
            node, topic, types, partial(on_pose, marker_id=marker_id), health, "pose_type"
        )
