"""Runs nodes on a wait set of our own: a turn of rclpy's executor costs ten messages."""

import time
from collections.abc import Callable

from rclpy.executors import Executor, SingleThreadedExecutor

from . import private_rclpy
from .base import DEPTH, IDLE_POLL, BaseNode

SERVICE_PERIOD = 0.2  # s between looks for requests, which the executor then serves
EVENT_PERIOD = 1.0  # s between its turns for everything else, such as a QoS clash


def spin(nodes: list[BaseNode], stopped: Callable[[], bool]) -> None:
    """Wake on each node's leading input or its next timer, until `stopped`."""
    executor = SingleThreadedExecutor()
    for node in nodes:
        executor.add_node(node)
    try:
        is_direct = all(node.is_direct for node in nodes)
        (_spin_direct if is_direct else _spin_public)(nodes, executor, stopped)
    finally:
        executor.shutdown(0.0)


def _spin_public(nodes: list[BaseNode], executor: Executor, stopped: Callable[[], bool]) -> None:
    """Let the executor fill the inputs' queues, until it has nothing more."""
    while not stopped():
        timeout = min([node.next_time for node in nodes]) - time.monotonic()
        timeout = min(timeout, IDLE_POLL) if all(node.caught_up for node in nodes) else 0.0
        for _ in range(DEPTH):
            queued = sum(node.queued for node in nodes)
            executor.spin_once(max(timeout, 0.0))
            if queued == sum(node.queued for node in nodes) or stopped():
                break
            timeout = 0.0
        for node in nodes:
            node.on_simulated_time = node.get_clock().ros_time_is_active
            node.turn()


def _spin_direct(nodes: list[BaseNode], executor: Executor, stopped: Callable[[], bool]) -> None:
    services = [service.handle for node in nodes for service in node.services]
    requests = private_rclpy.wait_set(nodes[0], services=len(services))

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
    wait_set = private_rclpy.wait_set(nodes[0], subscriptions=len(nodes))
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
