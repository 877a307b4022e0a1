"""A node with the observer's subscriptions and publications that computes nothing."""

from contextlib import suppress

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import QuaternionStamped, TransformStamped, Vector3Stamped
from rclpy.executors import ExternalShutdownException
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu, PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray


def main() -> None:
    rclpy.init()
    node = rclpy.create_node("observer")
    imu = node.create_publisher(Imu, "imu/data", 200)
    attitude = node.create_publisher(QuaternionStamped, "attitude", 200)
    bias = node.create_publisher(Vector3Stamped, "gyro_bias", 200)
    tf = node.create_publisher(TFMessage, "/tf", 200)
    node.create_publisher(MarkerArray, "markers", 1)
    node.create_publisher(DiagnosticArray, "/diagnostics", 10)
    quaternion, vector = QuaternionStamped(), Vector3Stamped()
    frames = TFMessage(transforms=[TransformStamped(), TransformStamped()])

    def on_imu(message: Imu) -> None:
        quaternion.header = message.header
        attitude.publish(quaternion)
        imu.publish(message)
        bias.publish(vector)
        if message.header.stamp.nanosec % 10_000_000 == 0:  # 100 Hz, as the observer
            tf.publish(frames)

    qos = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)
    node.create_subscription(Imu, "imu/data_raw", on_imu, qos)
    for type_, topics in (
        (Vector3Stamped, ("gravity_direction", "gravity_reference")),
        (PointCloud2, ("line_of_sight", "reference_directions")),
        (QuaternionStamped, ("set_attitude",)),
        (TFMessage, ("/tf", "/tf_static")),
    ):
        for topic in topics:
            node.create_subscription(type_, topic, lambda _: None, qos)
    latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_subscription(TFMessage, "/tf_static", lambda _: None, latched)
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)


if __name__ == "__main__":
    main()
