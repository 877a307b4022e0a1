"""Runs nodes on a wait set of our own: a turn of rclpy's executor costs ten messages."""

import time
from collections.abc import Callable

from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation

from .base import BaseNode

SERVICE_PERIOD = 0.2  # s between looks for requests, which the executor then serves
EVENT_PERIOD = 1.0  # s between its turns for everything else, such as a QoS clash


def spin(nodes: list[BaseNode], stopped: Callable[[], bool]) -> None:
    """Wake on each node's leading input or its next timer, until `stopped`."""
    executor = SingleThreadedExecutor()
    for node in nodes:
        executor.add_node(node)
    services = [service.handle for node in nodes for service in node.services]
    requests = rclpy_implementation.WaitSet(0, 0, 0, 0, len(services), 0, nodes[0].context.handle)

    def run_executor() -> None:
        executor.spin_once(0.0)
        for node in nodes:  # A request may have changed use_sim_time.
            node.on_simulated_time = node.get_clock().ros_time_is_active

    def serve() -> None:
        requests.clear_entities()
        for service in services:
            requests.add_service(service)
        requests.wait(0)
        if requests.get_ready_entities("service"):
            run_executor()

    nodes[0].every(SERVICE_PERIOD, serve)
    nodes[0].every(EVENT_PERIOD, run_executor)
    wait_set = rclpy_implementation.WaitSet(len(nodes), 0, 0, 0, 0, 0, nodes[0].context.handle)
    pause = min(node.pause for node in nodes)
    try:
        while not stopped():
            timeout = min([node.next_time for node in nodes]) - time.monotonic()
            if pause:
                time.sleep(pause if all(node.caught_up for node in nodes) else 0.0)
            elif handles := [node.leader.waitable for node in nodes if node.leader]:
                wait_set.clear_entities()
                for handle in handles:
                    wait_set.add_subscription(handle)
                wait_set.wait(int(timeout * 1e9) if timeout > 0.0 else 0)
            else:
                time.sleep(max(timeout, 0.0))
            for node in nodes:
                node.turn()
    finally:
        wait_set.destroy_when_not_in_use()
        requests.destroy_when_not_in_use()
        executor.shutdown(0.0)
