"""The observer node."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped, Vector3Stamped
from sensor_msgs.msg import Imu, PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from ..errors import InputError
from ..frames.positions import Positions
from ..geometry import so3
from ..health import Health
from ..messages.records import Estimate, ImuSample, Transform, read_attitude
from ..parameters.stage_settings import ObserverSettings
from ..sensors.catalogue import SENSORS
from ..stages.observer_stage import ObserverStage
from ..stages.observer_status import ObserverStatus
from ..stages.robot_pose import RobotPose
from ..storage.bias_file import read_bias, write_bias
from .base import BaseNode
from .diagnostics import Diagnostics
from .drawing import Drawing
from .estimate_frames import EstimateFrames
from .estimate_topics import EstimateTopics
from .map_services import MapServices
from .position_inputs import subscribe_positions
from .shapes import publish_shapes
from .typed_inputs import subscribe_any

DRAW_PERIOD = 0.1  # s
THINNING = 10
SAVE_PERIOD = 10.0  # s
SAVE_SIGMA = 0.01  # rad/s; a bias less certain than this is not worth keeping


class ObserverNode(BaseNode):
    def __init__(self) -> None:
        super().__init__("observer", ObserverSettings)
        self._bias_path = self._load_bias()
        settings = self.settings
        # The reference node hears the same positions, and is the one to complain of them.
        self._positions = Positions(settings, Health())
        self._stage = stage = ObserverStage(settings, self._positions, self.on_simulated_time)
        self._diagnostics = Diagnostics(self, ObserverStatus(stage), "imu")
        self._map, robot = MapServices(self, stage), RobotPose(stage)
        self._frames = EstimateFrames(self, stage, robot)
        self._topics = EstimateTopics(self, stage, robot)
        self._drawing, self._shapes = Drawing(stage), self.advertise(MarkerArray, "markers", 5)
        self._estimate: Estimate | None = None
        self._unsent: tuple[ImuSample, Estimate] | None = None
        subscribe_positions(self, Health(), self._on_transforms, self._positions.intake.add_message)
        self.subscribe(Imu, settings.imu_topic, self._on_imu, leads=True)
        self.subscribe(Vector3Stamped, "gravity_direction", stage.add_gravity)
        self.subscribe(Vector3Stamped, "gravity_reference", stage.add_gravity_reference)
        self.subscribe(PointCloud2, settings.line_of_sight_topic, stage.add_sightings)
        self.subscribe(PointCloud2, "reference_directions", stage.add_references)
        self.subscribe_command(QuaternionStamped, "set_attitude", self._on_set_attitude)
        types = {settings.imu_topic: "Imu", settings.force_topic(): "Imu"}
        types[settings.line_of_sight_topic] = "PointCloud2"
        self.subscribe_command(PoseWithCovarianceStamped, "initialpose", stage.add_initial_pose)
        for sensor in SENSORS:
            if topic := sensor.topic(settings):
                subscribe_any(
                    self, topic, sensor.types, partial(stage.add_sample, sensor.name), stage.health
                )
        for topic, name in types.items():
            self.watch_type(topic, (f"sensor_msgs/msg/{name}",), stage.health)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.every(DRAW_PERIOD, self._send_newest)  # Thinning may have left the last one out.
        self.every(DRAW_PERIOD, self._draw)
        if self._bias_path:
            self.every(SAVE_PERIOD, self._save_bias)

    def retune(self) -> None:
        self._stage.retune(self.settings)

    def close(self) -> None:
        self._save_bias()
        self._map.close()
        super().close()

    def _on_imu(self, sample: ImuSample) -> None:
        estimate = self._stage.add_imu(self.with_arrival(sample))
        if estimate:
            self._unsent = (sample, estimate)
            # Publishing is half the work, so a node that is behind catches up by leaving most out.
            if not (self.is_behind and self._stage.health.counts["imu"] % THINNING):
                self._send_newest()

    def _send_newest(self) -> None:
        if self._unsent:
            (sample, estimate), self._unsent = self._unsent, None
            self._topics.publish(sample, estimate)
            self._frames.publish(estimate)
            self._diagnostics.note_stamp(estimate.stamp_ns)
            self._estimate = estimate

    def _on_transforms(self, transforms: list[Transform], static: bool) -> None:
        if self._frames.is_foreign(transforms, static):
            self._positions.intake.add_transforms(transforms, static)

    def _on_set_attitude(self, message: QuaternionStamped) -> None:
        frame, world = message.header.frame_id.lstrip("/"), self._positions.world.frame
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
        if not self._shapes.wanted():
            return
        try:
            shapes = self._drawing.draw(self._estimate, self._diagnostics.message)
            publish_shapes(self._shapes, self._positions.world.frame, shapes)
        except Exception as error:  # Nothing that is only drawn may end the estimate.
            self._stage.health.warn("drawing_failed", f"cannot draw for rviz: {error!r}")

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
        if self._bias_path and max(filter_.bias_variances) < SAVE_SIGMA**2:
            try:
                write_bias(
                    self._bias_path, so3.subtract(filter_.bias, self.settings.artificial_bias)
                )
            except (OSError, InputError) as error:
                self._stage.health.warn("bias_file", f"cannot save the bias: {error}")
