"""What every node shares: parameters, QoS, timers, and the order in which inputs are taken.

A node wakes on one *leading* input. The others are polled, and never run ahead of it.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from math import inf
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.subscription import Subscription

from ..errors import InputError
from ..health import Health
from ..messages.records import SECOND, ImuSample, new_sample
from ..parameters.definition import Settings
from . import parameters, private_rclpy
from .ports import READERS, Input, Output, stamp_of

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

DEPTH = 2000  # two seconds of a fast IMU
COMMAND_DEPTH = 100
MAX_LAG = SECOND * 4 // 10
FRESH = SECOND // 1000  # after a message so new, asking for another only costs time
MAX_BURST = 64  # leading messages between looks at the timers
POLL_STEP = SECOND // 42  # of the leading input's stamps, between polls of the others
TYPE_PERIOD = 2.0  # s between looks at the types of the inputs
IDLE_POLL = 0.05  # s between polls while the leading input is silent


class _NotByTheExecutor(ReentrantCallbackGroup):
    """The executor leaves the subscriptions of this group to us, and serves their QoS events."""

    def can_execute(self, entity: Any) -> bool:
        return not isinstance(entity, Subscription)


@dataclass
class Timer:
    period: float
    callback: Callable[[], object]
    due: float


class BaseNode(Node):
    is_heavy = False  # whether its callbacks take long enough to delay another node's
    pause = (
        0.0  # s between turns, for a node whose output may wait: waking costs more than its work
    )
    polls_first = False  # whether a leading message needs the other inputs up to its own time

    def __init__(self, name: str, group: type[Settings]) -> None:
        super().__init__(name)
        self.finished, self.caught_up = False, True
        self.leader: Input | None = None
        self.next_time = inf  # of the next timer, by time.monotonic
        self.stamp_ns = 0  # of the newest leading message
        self.jump_time = -inf  # when those stamps last jumped, as at a seek
        self.is_behind = False  # whether the newest leading message had waited for over MAX_LAG
        self.worst_lag_ns = 0  # of such messages; its reader resets it
        self.on_simulated_time: bool = self.get_clock().ros_time_is_active
        self._group = _NotByTheExecutor()
        self._polled: list[Input] = []
        self._own_timers: list[Timer] = []
        self._polled_ns, self._poll_time = 0, -inf
        self.queued = 0  # messages that rclpy's executor has handed over
        reason = private_rclpy.missing(self)
        self.is_direct = not reason  # whether it takes its messages itself
        if reason:
            self.get_logger().info(f"running on rclpy's own executor, which is slower: {reason}")
        self.overrides = private_rclpy.overrides(self, self.is_direct)
        self.settings: Any = parameters.declare(self, group, self.overrides)
        self.add_on_set_parameters_callback(self._on_parameters)

    def retune(self) -> None:
        """Act on a change of `settings`."""

    def close(self) -> None:
        self.destroy_node()

    def turn(self) -> None:
        """Handle what has come, and what is due."""
        leader, emptied_ns = self.leader, 0
        for _ in range(MAX_BURST):
            before_ns = time.time_ns()
            if leader is None or (item := leader.take()) is None:
                emptied_ns = before_ns
                break
            self._lead(leader, item, before_ns)
            is_fresh = before_ns - leader.received_ns < FRESH and self.is_direct
            if self.is_heavy or (is_fresh and not self.pause):
                break
        now, self.caught_up = time.monotonic(), bool(emptied_ns)
        if emptied_ns and now - self._poll_time > IDLE_POLL:
            self._poll(emptied_ns)
        if now >= self.next_time:
            for timer in self._own_timers:
                if now >= timer.due:
                    timer.due = _next_tick(now, timer.period)
                    timer.callback()
            self.next_time = min(timer.due for timer in self._own_timers)

    def every(self, period: float, callback: Callable[[], object]) -> None:
        """Call back by the steady clock, which runs on while a bag is paused."""
        self._own_timers.append(
            Timer(period, callback, _next_tick(time.monotonic() + 0.5 * period, period))
        )
        self.next_time = min(self.next_time, self._own_timers[-1].due)

    def now_ns(self) -> int:
        """Return ROS time. /clock is read only here, since little depends on it."""
        if self.on_simulated_time and self.is_direct:
            for subscription in self.subscriptions:
                if subscription.msg_type.__name__ == "Clock":
                    Input(subscription, subscription.callback).catch_up(2**63, 0)
        return self.get_clock().now().nanoseconds

    def with_arrival(self, sample: ImuSample) -> ImuSample:
        """Add the time of reception to the leading input's sample."""
        if self.leader is None or (
            self.on_simulated_time and self.settings.imu_stamps != "arrival"
        ):
            return sample
        arrival_ns = self.now_ns() if self.on_simulated_time else self.leader.arrival_ns
        return new_sample((*sample[:6], arrival_ns, sample.covariances))

    def advertise(self, type_: Any, topic: str, depth: int = 200, latched: bool = False) -> Output:
        """Publish reliably, which suits every subscriber."""
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=depth, durability=durability)
        options = QoSOverridingOptions.with_default_policies()
        events = PublisherEventCallbacks(use_default_callbacks=self._has_own_qos(topic))
        return Output(
            self.create_publisher(
                type_, topic, qos, qos_overriding_options=options, event_callbacks=events
            ),
            self.is_direct,
        )

    def subscribe(
        self,
        type_: Any,
        topic: str,
        handle: Callable[[Any], object],
        qos: QoSProfile | None = None,
        leads: bool = False,
        readers: Any = None,
    ) -> Input:
        """Subscribe; by default best effort, which suits every publisher, and overridable."""
        events = SubscriptionEventCallbacks(
            use_default_callbacks=self._has_own_qos(topic) and not qos
        )
        extra: dict[str, Any] = {"event_callbacks": events}
        if qos is None:
            qos = QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
            extra["qos_overriding_options"] = QoSOverridingOptions.with_default_policies()
        queue: deque[Any] = deque(maxlen=qos.depth or DEPTH)

        def keep(message: Any) -> None:
            queue.append(message)
            self.queued += 1

        if self.is_direct:
            extra["callback_group"] = self._group
        else:
            extra["raw"] = bool(readers or type_.__name__ in READERS)
        subscription = self.create_subscription(type_, topic, keep, qos, **extra)
        port = Input(subscription, handle, readers, None if self.is_direct else queue)
        if leads:
            self.leader = port
        else:
            self._polled = [*self._polled, port]
        return port

    def unsubscribe(self, port: Input) -> None:
        self._polled = [other for other in self._polled if other is not port]
        if port is self.leader:
            self.leader = None
        self.destroy_subscription(port.subscription)

    def subscribe_latched(self, type_: Any, topic: str, handle: Callable[[Any], object]) -> None:
        """Hear a publisher that does not latch, and also what one latched before the start.

        The second subscription waits until one latches, since others would log a QoS clash.
        """
        self.subscribe(type_, topic, handle)
        latched: list[Input] = []

        def look() -> None:
            if not latched and any(
                offer.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
                for offer in self.offers(topic)
            ):
                qos = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
                latched.append(self.subscribe(type_, topic, handle, qos))

        self.every(0.2, look)

    def subscribe_command(self, type_: Any, topic: str, handle: Callable[[Any], object]) -> None:
        """Hear a message that is sent just once, by a publisher that may be new.

        Best effort drops what arrives before DDS has announced its publisher, so a reliable
        subscription comes first. The usual one is there for publishers that are not reliable.
        """
        handled: deque[Any] = deque(maxlen=COMMAND_DEPTH)  # when each was sent, or else itself

        def on_reliable(message: Any) -> None:
            handled.append(reliable.sent_ns or message)
            handle(message)

        def on_best_effort(message: Any) -> None:
            if (key := best_effort.sent_ns or message) in handled:
                handled.remove(key)
            else:
                handle(message)

        reliable = self.subscribe(type_, topic, on_reliable, QoSProfile(depth=COMMAND_DEPTH))
        best_effort = self.subscribe(type_, topic, on_best_effort)

    def watch_type(self, topic: str, accepted: tuple[str, ...], health: Health) -> None:
        """Warn while a topic has only publishers of another type; DDS says nothing of that."""

        def look() -> None:
            found = sorted({offer.topic_type for offer in self.offers(topic)})
            try:
                if found and not set(found) & set(accepted):
                    require_type(topic, found[0], accepted)
            except InputError as error:
                health.warn("topic_type", str(error))

        self.every(TYPE_PERIOD, look)

    def offers(self, topic: str) -> list[Any]:
        return self.get_publishers_info_by_topic(topic)

    def resolve(self, topic: str) -> str:
        try:
            return self.resolve_topic_name(topic)
        except (InvalidTopicNameException, RuntimeError, ValueError):
            raise InputError(f"{topic!r} is not a valid topic name") from None

    def output_topic(self, topic: str, *inputs: str) -> str:
        """Return an output's topic, moved aside if it is also an input."""
        taken = self.resolve(topic) in map(self.resolve, inputs)
        return f"{topic}_filtered" if taken else topic

    def _lead(self, leader: Input, item: Any, now_ns: int) -> None:
        stamp_ns = stamp_of(item)
        if self.stamp_ns and not -SECOND // 2 < stamp_ns - self.stamp_ns < 2 * SECOND:
            self.jump_time = time.monotonic()
        self.stamp_ns = stamp_ns
        lag_ns = now_ns - leader.received_ns
        self.is_behind = lag_ns > MAX_LAG
        if self.is_behind:
            self.worst_lag_ns = max(self.worst_lag_ns, lag_ns)
        if self.polls_first:
            self._poll(leader.received_ns)
        leader.handle(item)
        # The other inputs can change only the next output, so they wait until this one is out.
        if not (self.polls_first or 0 < stamp_ns - self._polled_ns < POLL_STEP):
            self._poll(leader.received_ns)

    def _poll(self, received_ns: int) -> None:
        self._polled_ns, self._poll_time = self.stamp_ns, time.monotonic()
        for port in self._polled:
            port.catch_up(received_ns, self.stamp_ns)

    def _has_own_qos(self, topic: str) -> bool:
        """Only then can QoS clash, and only then are rclpy's watchers for that worth their cost."""
        prefix = f"qos_overrides.{self.resolve(topic)}."
        return any(key.startswith(prefix) for key in self.overrides)

    def _on_parameters(self, changed: list[Any]) -> SetParametersResult:
        changes = {item.name: item.value for item in changed if item.name in self.settings.specs()}
        try:
            self.settings = replace(self.settings, **changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        if changes:
            self.retune()
        return SetParametersResult(successful=True)


def _next_tick(after: float, period: float) -> float:
    """Timers fall on whole multiples of their periods, so that they share their wake-ups."""
    return (after // period + 1.0) * period + 1e-6


@cache
def message_class(type_name: str) -> Any:
    """Import a message type by its name, so that a package is needed only if it is used."""
    package, _, name = type_name.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), name)
    except ImportError:
        raise InputError(f"{type_name} needs the ROS package {package}; install it") from None


def require_type(topic: str, found: str, accepted: tuple[str, ...]) -> None:
    if found not in accepted:
        raise InputError(f"{topic} is {found}, not one of {', '.join(accepted)}")
