"""A node's inputs and outputs, as bytes wherever the layout is fixed."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.serialization import deserialize_message

from ..messages import cdr, clouds, records
from ..messages.records import SECOND

MAX_TAKEN = 2000  # in one go, so that a flood on one topic does not shut the others out
MAX_EARLY = 2 * SECOND  # a stamp further behind the leading input's is from another clock

# A type's name: how to read its bytes, and how to read the message if those are unexpected.
READERS: dict[str, tuple[Callable[[bytes], Any], Callable[[Any], Any]]] = {
    "Imu": (cdr.read_imu, records.read_imu),
    "Vector3Stamped": (cdr.read_vector, records.read_vector),
    "TFMessage": (cdr.read_transforms, records.read_transforms),
    "PointCloud2": (cdr.read_directions, clouds.read_directions),
}


class Input:
    """`handle` gets what READERS makes of a message, or for other types the message itself.

    Messages are taken from the subscription itself, or from a `queue` that its callback fills.

    Attributes:
        arrival_ns: when the last message came if the RMW tells, and else when it was taken.
        received_ns: the same if the RMW tells, and else an estimate.
        sent_ns: when it was sent, by its publisher's clock; 0 if the RMW does not tell.
    """

    def __init__(
        self,
        subscription: Any,
        handle: Callable[[Any], object],
        readers: Any = None,
        queue: deque[Any] | None = None,
    ) -> None:
        self.subscription, self.handle = subscription, handle
        self.arrival_ns = self.received_ns = self.sent_ns = 0
        self._type = subscription.msg_type
        self._readers = readers or READERS.get(self._type.__name__)
        if queue is None:
            self.waitable = subscription.handle  # for a wait set
            self._take = subscription.handle.take_message
        else:
            self._take = lambda *_: (queue.popleft(), {}) if queue else None
        self._held: Any = None
        self._emptied_ns, self._stamp_ns = time.time_ns(), 0

    def take(self) -> Any:
        """Return the next message, or None. This is the call that rclpy's executor makes."""
        now_ns = time.time_ns()
        taken = self._take(self._type, self._readers is not None)
        if taken is None:
            self._emptied_ns = now_ns
            return None
        data, info = taken
        item, self.sent_ns = self._read(data), info.get("source_timestamp", 0)
        # An RMW with no time of reception gives zero, or the time of this very call.
        if 0 < (told_ns := info.get("received_timestamp", 0)) < now_ns:
            self.arrival_ns = self.received_ns = told_ns
        elif item is not None:
            # It came after the queue was last empty, and about as long after the message before it
            # as it was sent, or else stamped. That holds whatever clock those times are on.
            stamp_ns = self.sent_ns or stamp_of(item)
            paced_ns = self.received_ns + max(stamp_ns - self._stamp_ns, 0) * bool(self._stamp_ns)
            self.arrival_ns, self._stamp_ns = now_ns, stamp_ns
            self.received_ns = min(max(paced_ns, self._emptied_ns), now_ns)
        return item

    def _read(self, data: Any) -> Any:
        if self._readers is None:
            return data
        try:
            return self._readers[0](data)
        except cdr.Unexpected:
            pass
        try:
            return self._readers[1](deserialize_message(data, self._type))
        except (RuntimeError, ValueError):  # rclpy's own subscriptions drop these too.
            return None

    def catch_up(self, received_ns: int, stamp_ns: int) -> None:
        """Handle what came before the leading input's message, or is stamped before it.

        The rest waits, so that a node that is behind keeps its inputs in step.
        """
        for _ in range(MAX_TAKEN):
            item = self.take() if self._held is None else self._held
            if item is None:
                return
            if self.received_ns > received_ns and not 0 <= stamp_ns - stamp_of(item) < MAX_EARLY:
                self._held = item
                return
            self._held = None
            self.handle(item)


class Output:
    """`wanted` says whether to build a message at all."""

    def __init__(self, publisher: Any, is_direct: bool = True) -> None:
        self.publish = publisher.publish
        self.wanted: Callable[[], int] = publisher.get_subscription_count
        self.send: Callable[[bytes], None] = publisher.publish
        if is_direct:
            self.wanted = publisher.handle.get_subscription_count
            self.send = publisher.handle.publish_raw


def stamp_of(item: Any) -> int:
    if isinstance(item, tuple):  # Our own records all start with their stamp.
        return item[0]
    if isinstance(item, list):
        return item[0].stamp_ns if item else 0
    return records.read_stamp(item.header) if hasattr(item, "header") else 0
