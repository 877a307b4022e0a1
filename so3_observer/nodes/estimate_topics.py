"""The observer's topics, one message each for an IMU sample."""

from collections.abc import Callable
from math import isfinite
from typing import Any, TypeVar

from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped, Vector3Stamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu

from ..geometry import so3
from ..geometry.so3 import Floats
from ..messages import cdr
from ..messages.records import Estimate, ImuSample
from ..stages.observer_stage import ObserverStage
from ..stages.robot_pose import RobotPose
from .base import BaseNode

_THREE, _FOUR, _SIX, _NINE, _SIX_BY_SIX = map(cdr.doubles, (3, 4, 6, 9, 36))
UNKNOWN, MISSING = (0.0,) * 9, (-1.0,) + (0.0,) * 8  # as Imu's covariances say it
NO_ACCELERATION = _THREE(*so3.ZERO) + _NINE(*MISSING)

Packed = TypeVar("Packed")


class EstimateTopics:
    def __init__(self, node: BaseNode, stage: ObserverStage, robot: RobotPose) -> None:
        self._stage, self._robot = stage, robot
        inputs = (
            node.settings.imu_topic,
            node.settings.odometry_topic or node.settings.imu_topic,
            *node.settings.pose_sources(),
        )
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
        self._of_attitude = _until_replaced(lambda values: _NINE(*values))
        self._of_driver = _until_replaced(self._drivers_covariances)
        self._of_robot = _until_replaced(lambda pair: [_SIX_BY_SIX(*values) for values in pair])

    def publish(self, sample: ImuSample, estimate: Estimate) -> None:
        stamp_ns, quat_xyzw, bias, gyro, force, covariance, position, _, _ = estimate
        start, quat = cdr.start(stamp_ns), _FOUR(*quat_xyzw)
        in_world = start + cdr.frames(self._stage.positions.world.frame)
        in_imu = start + cdr.frames(self._stage.imu.frame)
        if self._attitude.wanted():
            self._attitude.send(in_world + quat)
        if self._imu.wanted():
            of_gyro, of_force = self._of_driver(sample.covariances)
            attitude = quat + self._of_attitude(covariance)
            rate = _THREE(*so3.subtract(gyro, bias)) + of_gyro
            acceleration = _THREE(*force) + of_force if force else NO_ACCELERATION
            self._imu.send(in_imu + attitude + rate + acceleration)
        if self._bias.wanted():
            self._bias.send(in_imu + _THREE(*bias))
        pose_wanted, odometry_wanted = self._pose.wanted(), self._odometry.wanted()
        if not (position and (pose_wanted or odometry_wanted)):
            return
        robot = self._robot
        if self._stage.filter.heading_known and (pose := robot.pose(estimate, position)):
            of_pose, of_twist = self._of_robot(robot.covariances(estimate))
            values = _THREE(*pose[0]) + _FOUR(*pose[1]) + of_pose
            if pose_wanted:
                self._pose.send(in_world + values)
            if odometry_wanted:
                header = start + cdr.frames(self._stage.positions.world.frame, robot.frame)
                self._odometry.send(header + values + _SIX(*robot.twist(estimate)) + of_twist)

    def _drivers_covariances(self, covariances: Floats) -> tuple[bytes, bytes]:
        imu = self._stage.imu
        return (
            _NINE(*_in_si_units(covariances[:9], imu.gyro_scale)),
            _NINE(*_in_si_units(covariances[9:], imu.force_scale)),
        )


def _until_replaced(pack: Callable[[Any], Packed]) -> Callable[[Any], Packed]:
    """Keep the result for as long as the argument is the same object, as covariances mostly are."""
    known: Any = None
    packed: Packed

    def kept(values: Any) -> Packed:
        nonlocal known, packed
        if values is not known:
            known, packed = values, pack(values)
        return packed

    return kept


def _in_si_units(covariance: Floats, scale: float) -> Floats:
    """Keep the driver's covariance, if it is one."""
    if not (covariance[0] >= 0.0 and isfinite(sum(covariance))):
        return UNKNOWN
    return covariance if scale == 1.0 else [value * scale * scale for value in covariance]
