"""What every node shares: parameters from a Settings class, QoS, and steady timers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.callback_groups import CallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions

from ..errors import InputError
from ..files import suggestion
from ..parameters.definition import Settings, Spec
from ..parameters.parameter_files import ROS_OWN
from ..parameters.stage_settings import SPECS

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

DEPTH = 2000  # two seconds of a fast IMU
MAX_DRAIN = 32


class _NeverWoken(CallbackGroup):
    """The executor does not wait on a subscription in this group."""

    def can_execute(self, entity: Any) -> bool:
        return False

    def beginning_execution(self, entity: Any) -> bool:
        return False

    def ending_execution(self, entity: Any) -> None:
        pass


class BaseNode(Node):
    is_heavy = False  # whether its callbacks take long enough to delay another node's

    def __init__(self, name: str, group: type[Settings]) -> None:
        super().__init__(name)
        self.on_finished: Callable[[], None] = lambda: None
        self._never = _NeverWoken()
        self._polled: list[tuple[Any, Callable[[Any], object]]] = []
        # rclpy has no public way to see an override before its name is declared.
        self.overrides = {key: item.value for key, item in self._parameter_overrides.items()}
        specs = group.specs()
        for key in self.overrides:
            if key not in specs and key not in SPECS and not key.startswith(ROS_OWN):
                self.get_logger().warning(
                    f"there is no parameter {key!r}{suggestion(key, SPECS | specs)}"
                )
        given = {
            key: value
            for key, value in self.overrides.items()
            if key in specs and value is not None
        }
        self.settings: Any = group(**given)
        for key, spec in specs.items():
            value = getattr(self.settings, key)
            value = list(value) if isinstance(value, tuple) else value
            self.declare_parameter(key, value, _descriptor(spec), ignore_override=True)
        self.add_on_set_parameters_callback(self._on_parameters)

    def retune(self) -> None:
        """Act on a change of `settings`."""

    def close(self) -> None:
        self.destroy_node()

    def every(self, period: float, callback: Callable[[], None]) -> Any:
        """Call back by the steady clock, which runs on while a bag is paused."""
        return self.create_timer(period, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def advertise(self, type_: Any, topic: str, depth: int = 200, latched: bool = False) -> Any:
        """Publish reliably, which suits every subscriber."""
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=depth, durability=durability)
        options = QoSOverridingOptions.with_default_policies()
        events = PublisherEventCallbacks(use_default_callbacks=self._has_own_qos(topic))
        return self.create_publisher(
            type_, topic, qos, qos_overriding_options=options, event_callbacks=events
        )

    def subscribe(
        self,
        type_: Any,
        topic: str,
        callback: Callable[[Any], object],
        qos: QoSProfile | None = None,
        polled: bool = False,
    ) -> Any:
        """Subscribe; by default best effort, which suits every publisher, and overridable.

        A turn of rclpy's executor costs several times more than a message. So a backlog is taken
        in one turn, and a `polled` topic does not wake the node at all: `poll` takes its messages.
        """

        def drain(message: Any) -> None:
            callback(message)
            _take(subscription, callback, MAX_DRAIN)

        events = SubscriptionEventCallbacks(use_default_callbacks=self._has_own_qos(topic))
        extra: dict[str, Any] = {
            "callback_group": self._never if polled else None,
            "event_callbacks": events,
        }
        if qos is None:
            qos = QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
            extra["qos_overriding_options"] = QoSOverridingOptions.with_default_policies()
        handler = drain if qos.depth > 1 else callback
        subscription = self.create_subscription(type_, topic, handler, qos, **extra)
        if polled:
            self._polled.append((subscription, callback))
        return subscription

    def subscribe_latched(self, type_: Any, topic: str, callback: Callable[[Any], object]) -> None:
        """Hear what was latched before the start, and also a publisher that does not latch."""
        self.subscribe(type_, topic, callback)
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.subscribe(type_, topic, callback, latched)

    def poll(self) -> None:
        for subscription, callback in self._polled:
            _take(subscription, callback, DEPTH)

    def resolve(self, topic: str) -> str:
        try:
            return self.resolve_topic_name(topic)
        except (InvalidTopicNameException, RuntimeError, ValueError):
            raise InputError(f"{topic!r} is not a valid topic name") from None

    def _has_own_qos(self, topic: str) -> bool:
        """Only then can QoS clash. rclpy's watchers for that slow every turn of the executor."""
        prefix = f"qos_overrides.{self.resolve(topic)}."
        return any(key.startswith(prefix) for key in self.overrides)

    def _on_parameters(self, parameters: list[Any]) -> SetParametersResult:
        changes = {
            item.name: item.value for item in parameters if item.name in self.settings.specs()
        }
        try:
            self.settings = replace(self.settings, **changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        if changes:
            self.retune()
        return SetParametersResult(successful=True)


def _take(subscription: Any, callback: Callable[[Any], object], most: int) -> None:
    """Take waiting messages with the call that the executor makes, on every distribution."""
    for _ in range(most):
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, False)
        if taken is None:
            break
        callback(taken[0])


def _descriptor(spec: Spec) -> ParameterDescriptor:
    # Dynamic typing lets an integer stand for a float; `Spec` does the checking.
    descriptor = ParameterDescriptor(
        description=spec.description + (f" Unit: {spec.unit}." if spec.unit else ""),
        additional_constraints=f"one of {', '.join(spec.choices)}" if spec.choices else "",
        read_only=not spec.live,
        dynamic_typing=True,
    )
    if spec.limits and isinstance(spec.default, float):
        low, high = spec.limits
        descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    elif spec.limits and isinstance(spec.default, int):
        low, high = spec.limits
        descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
    return descriptor
