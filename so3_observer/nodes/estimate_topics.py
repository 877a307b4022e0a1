"""The observer's topics, one message each for an IMU sample."""

from math import isfinite

from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped, Vector3Stamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu

from ..geometry import so3
from ..geometry.so3 import Floats
from ..sensors import cdr
from ..sensors.messages import Estimate, ImuSample
from ..stages.observer_stage import ObserverStage
from ..stages.robot_pose import RobotPose
from .base import BaseNode

UNKNOWN, MISSING = (0.0,) * 9, (-1.0,) + (0.0,) * 8  # as Imu's covariances say it


class EstimateTopics:
    def __init__(self, node: BaseNode, stage: ObserverStage, robot: RobotPose) -> None:
        self._stage, self._robot = stage, robot
        inputs = (node.settings.imu_topic, *node.settings.pose_sources())
        topics = {
            name: node.output_topic(name, *inputs) for name in ("imu/data", "pose", "odometry")
        }
        for name, topic in topics.items():
            if topic != name:
                node.get_logger().warning(f"{name} is the input, so the output is {topic}")
        self._attitude = node.advertise(QuaternionStamped, "attitude")
        self._imu = node.advertise(Imu, topics["imu/data"])
        self._bias = node.advertise(Vector3Stamped, "gyro_bias")
        self._pose = node.advertise(PoseWithCovarianceStamped, topics["pose"])
        self._odometry = node.advertise(Odometry, topics["odometry"])

    def publish(self, sample: ImuSample, estimate: Estimate) -> None:
        stamp_ns, world, imu = estimate.stamp_ns, self._stage.positions.world, self._stage.imu
        if self._attitude.wanted():
            self._attitude.send(cdr.write(stamp_ns, world, *estimate.quat_xyzw))
        if self._imu.wanted():
            force = estimate.acceleration
            self._imu.send(
                cdr.write(
                    stamp_ns,
                    imu.frame,
                    *estimate.quat_xyzw,
                    *estimate.covariance,
                    *so3.subtract(estimate.gyro, estimate.bias),
                    *_in_si_units(sample.covariances[:9], imu.gyro_scale),
                    *force or so3.ZERO,
                    *_in_si_units(sample.covariances[9:], imu.force_scale) if force else MISSING,
                )
            )
        if self._bias.wanted():
            self._bias.send(cdr.write(stamp_ns, imu.frame, *estimate.bias))
        pose_wanted, odometry_wanted = self._pose.wanted(), self._odometry.wanted()
        if not (estimate.position and (pose_wanted or odometry_wanted)):
            return
        robot = self._robot
        if self._stage.filter.heading_known and (pose := robot.pose(estimate, estimate.position)):
            of_pose, of_twist = robot.covariances(estimate)
            values = (*pose[0], *pose[1], *of_pose)
            if pose_wanted:
                self._pose.send(cdr.write(stamp_ns, world, *values))
            if odometry_wanted:
                twist = (*robot.twist(estimate), *of_twist)
                self._odometry.send(cdr.write(stamp_ns, world, *values, *twist, child=robot.frame))


def _in_si_units(covariance: Floats, scale: float) -> Floats:
    """Keep the driver's covariance, if it is one."""
    if not (covariance[0] >= 0.0 and isfinite(sum(covariance))):
        return UNKNOWN
    return covariance if scale == 1.0 else [value * scale * scale for value in covariance]
