"""The least that a Python observer can cost.

It waits on its own wait set, takes each IMU message as bytes, and publishes ready-made bytes on the
outputs that there are for every IMU sample. It computes nothing, and has no other input.
"""

import signal
import sys

import rclpy
from geometry_msgs.msg import (
    PoseWithCovarianceStamped,
    QuaternionStamped,
    TransformStamped,
    Vector3Stamped,
)
from nav_msgs.msg import Odometry
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

OUTPUTS = {
    "attitude": QuaternionStamped,
    "imu/data": Imu,
    "gyro_bias": Vector3Stamped,
    "pose": PoseWithCovarianceStamped,
    "odometry": Odometry,
}
STAMP = slice(4, 12)


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("floor")
    (attitude, quaternion), *others = (
        (node.create_publisher(type_, topic, 200).handle, serialize_message(type_()))
        for topic, type_ in OUTPUTS.items()
    )
    tf = node.create_publisher(TFMessage, "/tf", 200).handle
    frames = serialize_message(TFMessage(transforms=[TransformStamped(), TransformStamped()]))
    qos = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)
    imu = node.create_subscription(Imu, "imu/data_raw", print, qos).handle
    wait_set, count = rclpy_implementation.WaitSet(1, 0, 0, 0, 0, 0, node.context.handle), 0
    while True:
        wait_set.clear_entities()
        wait_set.add_subscription(imu)
        wait_set.wait(10**8)
        while taken := imu.take_message(Imu, True):
            attitude.publish_raw(quaternion[:4] + taken[0][STAMP] + quaternion[12:])
            for publisher, data in others:
                if publisher.get_subscription_count():
                    publisher.publish_raw(data)
            if count := 1 - count:  # 100 Hz, as the observer
                tf.publish_raw(frames)


if __name__ == "__main__":
    main()
