"""Inputs stay in step with no times of reception, over real DDS through rclpy's own executor."""

import time

import pytest
import rclpy
from geometry_msgs.msg import Vector3Stamped
from rclpy.executors import SingleThreadedExecutor

from so3_observer.nodes import private_rclpy
from so3_observer.nodes.base import BaseNode
from so3_observer.parameters.stage_settings import GravitySettings


@pytest.mark.parametrize("apart", [0.0, 5.0, -5.0])
def test_a_stall_is_made_up_in_order_whatever_the_clocks(apart, monkeypatch):
    """The executor hands over no message info at all. One topic is on another clock."""
    monkeypatch.setenv(private_rclpy.FORCE, "1")
    node, sender, order = BaseNode("stalled", GravitySettings), rclpy.create_node("sender"), []
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    publishers = {}
    for name in ("lead", "other"):
        node.subscribe(
            Vector3Stamped,
            name,
            lambda item, name=name: order.append((name, item.vector[0])),
            leads=name == "lead",
        )
        publishers[name] = sender.create_publisher(Vector3Stamped, name, 500)

    def send(steps):
        for step in steps:
            for name, publisher in publishers.items():
                message, stamp = Vector3Stamped(), 100.0 + 0.03 * step + apart * (name == "other")
                message.header.stamp.sec, message.header.stamp.nanosec = divmod(
                    round(stamp * 1e9), 10**9
                )
                message.vector.x = float(step)
                publisher.publish(message)
            time.sleep(0.03)

    def handle(count):
        deadline = time.monotonic() + 10.0
        while node.queued < count and time.monotonic() < deadline:
            executor.spin_once(0.05)
        for _ in range(4):
            node.turn()

    try:
        deadline = time.monotonic() + 10.0
        while not all(p.get_subscription_count() for p in publishers.values()):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        time.sleep(0.3)
        for step in range(3):
            send([step])
            handle(2 * step + 2)
        send(range(3, 103))  # 3 s in which the node does nothing
        handle(206)
        time.sleep(0.06)
        node.turn()
    finally:
        executor.shutdown(0.0)
        node.close()
        sender.destroy_node()
    assert not node.is_direct and len(order) == 206 and node.worst_lag_ns > 2e9
    newest = {"lead": 0.0, "other": 0.0}
    for name, step in order:
        newest[name] = step
        assert abs(newest["lead"] - newest["other"]) < 15


def test_this_rclpy_has_the_private_parts(monkeypatch):
    monkeypatch.delenv(private_rclpy.FORCE, raising=False)
    node = BaseNode("direct", GravitySettings)
    node.close()
    assert node.is_direct
