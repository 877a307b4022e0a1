"""Subscribes to a topic that may have one of several types."""

from collections.abc import Callable, Mapping
from typing import Any

from ..errors import InputError
from ..health import Health
from .base import BaseNode, message_class, require_type

LOOK_PERIOD = 0.2  # s


def subscribe_any(
    node: BaseNode,
    topic: str,
    types: Mapping[str, Any],
    handle: Callable[[Any], object],
    health: Health,
    cause: str = "topic_type",
) -> None:
    """Subscribe once a publisher shows the type. `types` has each one's readers, or None."""
    node.resolve(topic)
    if len(types) == 1:
        ((name, readers),) = types.items()
        node.subscribe(message_class(name), topic, handle, readers=readers)
        node.watch_type(topic, (name,), health)
        return
    subscribed: list[object] = []

    def look() -> None:
        for offer in [] if subscribed else node.offers(topic)[:1]:
            try:
                require_type(topic, offer.topic_type, tuple(types))
                type_ = message_class(offer.topic_type)
            except InputError as error:
                health.warn(cause, str(error))
            else:
                subscribed.append(
                    node.subscribe(type_, topic, handle, readers=types[offer.topic_type])
                )

    node.every(LOOK_PERIOD, look)
