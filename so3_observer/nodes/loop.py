"""Runs nodes on a wait set of our own: a turn of rclpy's executor costs ten messages."""

import time
from collections.abc import Callable

from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation

from .base import BaseNode

SERVICE_PERIOD = 0.2  # s between the executor's turns, which serve parameters and services


def spin(nodes: list[BaseNode], stopped: Callable[[], bool]) -> None:
    """Wake on each node's leading input or its next timer, until `stopped`."""
    executor = SingleThreadedExecutor()
    for node in nodes:
        executor.add_node(node)
    nodes[0].every(SERVICE_PERIOD, lambda: executor.spin_once(0.0))
    wait_set = rclpy_implementation.WaitSet(len(nodes), 0, 0, 0, 0, 0, nodes[0].context.handle)
    pause = min(node.pause for node in nodes)
    try:
        while not stopped():
            timeout = min([node.next_time for node in nodes]) - time.monotonic()
            if pause:
                time.sleep(pause if all(node.caught_up for node in nodes) else 0.0)
            elif leaders := [node.leader for node in nodes if node.leader]:
                wait_set.clear_entities()
                for leader in leaders:
                    wait_set.add_subscription(leader.subscription.handle)
                wait_set.wait(max(int(timeout * 1e9), 0))
            else:
                time.sleep(max(timeout, 0.0))
            for node in nodes:
                node.turn()
    finally:
        wait_set.destroy_when_not_in_use()
        executor.shutdown(0.0)
