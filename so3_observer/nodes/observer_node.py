"""The observer node."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import QuaternionStamped, Vector3Stamped
from sensor_msgs.msg import Imu, PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from ..errors import InputError
from ..geometry import so3
from ..parameters.stage_settings import ObserverSettings
from ..sensors.bias_file import read_bias, write_bias
from ..sensors.health import Health
from ..sensors.messages import (
    Estimate,
    StampedVector,
    Transform,
    read_attitude,
    read_directions,
    read_vector,
)
from ..sensors.positions import Positions
from ..stages.observer_stage import ObserverStage
from .base import BaseNode
from .conversions import VectorPublisher, imu_sample, set_header, set_quaternion, set_vector
from .diagnostics import Diagnostics
from .drawing import draw
from .estimate_frames import EstimateFrames
from .position_inputs import PositionInputs

POLL_STEP = 4_000_000  # ns
DRAW_PERIOD = 0.1  # s
SAVE_PERIOD = 10.0  # s
SAVE_SIGMA = 0.01  # rad/s; a bias less certain than this is not worth keeping


class ObserverNode(BaseNode):
    def __init__(self) -> None:
        super().__init__("observer", ObserverSettings)
        self._bias_path = self._load_bias()
        settings = self.settings
        # The reference node hears the same positions, and is the one to complain of them.
        self._positions = Positions(settings, Health())
        self._stage = stage = ObserverStage(settings, self._positions)
        self._diagnostics = Diagnostics(self, stage, ("imu",))
        self._frames = EstimateFrames(self, stage)
        if self.resolve(settings.imu_topic) == self.resolve("imu/data"):
            self.get_logger().warning("imu/data is the input, so the output is imu/data_filtered")
            self._imu_publisher = self.advertise(Imu, "imu/data_filtered")
        else:
            self._imu_publisher = self.advertise(Imu, "imu/data")
        self._attitude_publisher = self.advertise(QuaternionStamped, "attitude")
        self._bias_publisher = VectorPublisher(self, "gyro_bias")
        self._marker_publisher = self.advertise(MarkerArray, "markers", 1)
        self._attitude = QuaternionStamped()
        self._polled_ns = 0
        self.subscribe(Imu, settings.imu_topic, self._on_imu)
        for type_, topic, callback in (
            (Vector3Stamped, "gravity_direction", lambda m: stage.add_gravity(read_vector(m))),
            (
                Vector3Stamped,
                "gravity_reference",
                lambda m: stage.add_gravity_reference(read_vector(m)),
            ),
            (PointCloud2, settings.line_of_sight_topic, self._on_sightings),
            (
                PointCloud2,
                "reference_directions",
                lambda m: stage.add_references(read_directions(m)),
            ),
        ):
            self.subscribe(type_, topic, callback, polled=True)
        self.subscribe(QuaternionStamped, "set_attitude", self._on_set_attitude)
        PositionInputs(self, Health(), self._on_transforms, self._positions.add_pose)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.every(DRAW_PERIOD, self._draw)
        if self._bias_path:
            self.every(SAVE_PERIOD, self._save_bias)

    def retune(self) -> None:
        if hasattr(self, "_stage"):
            self._stage.retune(self.settings)

    def close(self) -> None:
        self._save_bias()
        super().close()

    def _on_imu(self, message: Imu) -> None:
        if estimate := self._stage.add_imu(imu_sample(self, message)):
            self._publish(message, estimate)
        # The other inputs can change only the next output, so they wait until this one is out.
        stamp_ns = self._stage.stamp_ns or 0
        if not 0 <= stamp_ns - self._polled_ns < POLL_STEP:
            self._polled_ns = stamp_ns
            self.poll()

    def _publish(self, message: Imu, estimate: Estimate) -> None:
        stamp_ns, frame = estimate.stamp_ns, self._stage.imu.frame
        if self._attitude_publisher.get_subscription_count():
            set_header(self._attitude.header, stamp_ns, self._positions.world)
            set_quaternion(self._attitude.quaternion, estimate.quat_xyzw)
            self._attitude_publisher.publish(self._attitude)
        if self._imu_publisher.get_subscription_count():
            self._imu_publisher.publish(self._fill_imu(message, estimate))
        self._bias_publisher.publish(StampedVector(stamp_ns, frame, estimate.bias))
        self._positions.imu_frame = frame
        self._frames.publish(estimate)
        self._diagnostics.note_stamp(stamp_ns)

    def _fill_imu(self, message: Imu, estimate: Estimate) -> Imu:
        """Turn the input into the output, in SI units, keeping the driver's covariances."""
        set_header(message.header, estimate.stamp_ns, self._stage.imu.frame)
        set_quaternion(message.orientation, estimate.quat_xyzw)
        message.orientation_covariance[:] = estimate.covariance
        set_vector(message.angular_velocity, so3.subtract(estimate.gyro, estimate.bias))
        set_vector(message.linear_acceleration, estimate.acceleration or so3.ZERO)
        scales = self._stage.imu.gyro_scale, self._stage.imu.force_scale
        for covariance, scale in zip(
            (message.angular_velocity_covariance, message.linear_acceleration_covariance), scales
        ):
            if not (covariance[0] >= 0.0 and np.isfinite(covariance.dot(covariance))):
                covariance[:] = 0.0  # unknown
            elif scale != 1.0:
                covariance *= scale * scale
        if estimate.acceleration is None:
            message.linear_acceleration_covariance[0] = -1.0
        return message

    def _on_sightings(self, cloud: PointCloud2) -> None:
        sightings = read_directions(cloud)
        self._positions.camera_frame = (self.settings.camera_frame or sightings.frame).lstrip("/")
        self._stage.add_sightings(sightings)

    def _on_transforms(self, transforms: list[Transform], static: bool) -> None:
        if self._frames.is_foreign(transforms, static):
            for transform in transforms:
                self._positions.add_transform(transform, static)

    def _on_set_attitude(self, message: QuaternionStamped) -> None:
        frame, world = message.header.frame_id.lstrip("/"), self._positions.world
        quat = read_attitude(message)
        if quat and frame in ("", world):
            self._stage.filter.set_attitude(quat)
        else:
            self._stage.health.warn(
                "set_attitude_invalid",
                f"set_attitude takes a unit quaternion in the frame {world!r}",
            )

    def _on_reset(self, _request: Any, response: Any) -> Any:
        self._stage.reset()
        response.success, response.message = True, "back at the initial attitude and bias"
        return response

    def _draw(self) -> None:
        self.poll()
        if self._marker_publisher.get_subscription_count():
            self._marker_publisher.publish(draw(self._stage, self._diagnostics.message))

    def _load_bias(self) -> Path | None:
        """Take the saved bias as the initial one; return where to save it."""
        if not self.settings.bias_file:
            return None
        path = Path(self.settings.bias_file).expanduser()
        if path.exists():
            try:
                self.settings = replace(self.settings, initial_bias=read_bias(path))
            except InputError as error:
                self.get_logger().warning(f"{error}; it is neither used nor overwritten")
                return None
        return path

    def _save_bias(self) -> None:
        filter_ = self._stage.filter
        if self._bias_path and filter_.covariance.diagonal()[3:].max() < SAVE_SIGMA**2:
            try:
                write_bias(
                    self._bias_path, so3.subtract(filter_.bias, self.settings.artificial_bias)
                )
            except (OSError, InputError) as error:
                self._stage.health.warn("bias_file", f"cannot save the bias: {error}")
