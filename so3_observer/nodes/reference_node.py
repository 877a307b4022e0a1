"""The reference node."""

from geometry_msgs.msg import QuaternionStamped, Vector3Stamped
from sensor_msgs.msg import PointCloud2

from ..parameters.stage_settings import ReferenceSettings
from ..sensors.messages import Directions, read_attitude, read_directions, read_stamp
from ..stages.reference_stage import Output, ReferenceStage
from .base import BaseNode
from .conversions import DirectionsPublisher, VectorPublisher
from .diagnostics import Diagnostics
from .position_inputs import PositionInputs

POLL_PERIOD = 0.04  # s; positions are also taken whenever an image needs them


class ReferenceNode(BaseNode):
    def __init__(self) -> None:
        super().__init__("reference", ReferenceSettings)
        self._stage = stage = ReferenceStage(self.settings)
        self._diagnostics = Diagnostics(self, stage, ("sightings",))
        self._directions = DirectionsPublisher(self, "reference_directions")
        self._gravity = VectorPublisher(self, "gravity_reference")
        PositionInputs(
            self,
            stage.health,
            lambda transforms, static: self._publish(stage.add_transforms(transforms, static)),
            lambda pose, marker_id: self._publish(stage.add_pose(pose, marker_id)),
        )
        self.subscribe(PointCloud2, self.settings.line_of_sight_topic, self._on_sightings)
        # These two run at the IMU's rate, so each is held only while it is needed.
        self._frame_source = self.subscribe(Vector3Stamped, "gravity_direction", self._on_gravity)
        self._attitude_source = None
        self.every(POLL_PERIOD, self.poll)
        self.every(0.25, self._review_subscriptions)

    def _on_sightings(self, cloud: PointCloud2) -> None:
        self.poll()
        self._publish(self._stage.add_sightings(read_directions(cloud)))

    def _on_gravity(self, message: Vector3Stamped) -> None:
        self._stage.set_imu_frame(message.header.frame_id)

    def _on_attitude(self, message: QuaternionStamped) -> None:
        if quat := read_attitude(message):
            self._stage.positions.add_attitude(read_stamp(message.header), quat)

    def _review_subscriptions(self) -> None:
        positions = self._stage.positions
        if self._frame_source and positions.imu_frame:
            self.destroy_subscription(self._frame_source)
            self._frame_source = None
        if positions.needs_attitude and not self._attitude_source:
            self._attitude_source = self.subscribe(
                QuaternionStamped, "attitude", self._on_attitude, polled=True
            )

    def _publish(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, Directions):
                self._directions.publish(output)
                self._diagnostics.note_stamp(output.stamp_ns)
            else:
                self._gravity.publish(output)
