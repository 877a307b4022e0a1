"""Whether this rclpy has the private parts that make the nodes fast, and how to do without."""

import os
from typing import Any

from rcl_interfaces.msg import Log
from rclpy.node import Node

FORCE = "SO3_OBSERVER_PUBLIC_EXECUTOR"


def missing(node: Node) -> str:
    """Try each private call once; return why they cannot be used, or nothing."""
    if os.environ.get(FORCE, "") not in ("", "0"):
        return f"{FORCE} is set"
    subscription = node.create_subscription(Log, "~/_trial", lambda _: None, 1)
    publisher = node.create_publisher(Log, "~/_trial", 1)
    try:
        subscription.handle.take_message(Log, True)
        publisher.handle.get_subscription_count()
        publisher.handle.publish_raw  # noqa: B018
        waiting = wait_set(node, subscriptions=1, services=1)
        waiting.clear_entities()
        waiting.add_subscription(subscription.handle)
        waiting.add_service  # noqa: B018
        waiting.wait(0)
        waiting.get_ready_entities("service")
        waiting.destroy_when_not_in_use()
    except (AttributeError, ImportError, TypeError, RuntimeError) as error:
        return f"this rclpy's private parts differ ({error!s:.80})"
    finally:
        node.destroy_publisher(publisher)
        node.destroy_subscription(subscription)
    return ""


def wait_set(node: Node, subscriptions: int = 0, services: int = 0) -> Any:
    from rclpy.impl.implementation_singleton import rclpy_implementation

    return rclpy_implementation.WaitSet(subscriptions, 0, 0, 0, services, 0, node.context.handle)


def overrides(node: Node, is_direct: bool) -> dict[str, Any]:
    """Return the parameters that were given. The public way takes a second node for a moment."""
    given = getattr(node, "_parameter_overrides", None) if is_direct else None
    if given is None:
        twin = Node(
            node.get_name(),
            namespace=node.get_namespace(),
            enable_rosout=False,
            start_parameter_services=False,
            automatically_declare_parameters_from_overrides=True,
        )
        given = twin.get_parameters_by_prefix("")
        twin.destroy_node()
    return {key: item.value for key, item in given.items()}
