"""The reference node."""

from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped, Vector3Stamped
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from ..errors import InputError
from ..messages import cdr
from ..messages.poses import read_poses
from ..messages.records import Directions, StampedVector, Transform, read_attitude, read_stamp
from ..parameters.stage_settings import ReferenceSettings
from ..stages.reference_stage import Output, ReferenceStage
from ..storage.marker_map import from_json
from .base import BaseNode
from .diagnostics import Diagnostics
from .map_services import MAP_TOPIC
from .ports import Input
from .position_inputs import subscribe_positions

REVIEW_PERIOD = 0.2  # s
POSE_READERS = (cdr.read_pose, lambda message: read_poses(message)[0].transform)


class ReferenceNode(BaseNode):
    polls_first = True

    def __init__(self) -> None:
        super().__init__("reference", ReferenceSettings)
        self._stage = stage = ReferenceStage(self.settings)
        self._diagnostics = Diagnostics(self, stage, "sightings")
        self._directions = self.advertise(PointCloud2, "reference_directions")
        self._gravity = self.advertise(Vector3Stamped, "gravity_reference")
        subscribe_positions(
            self,
            stage.health,
            lambda transforms, static: self._publish(stage.add_transforms(transforms, static)),
            lambda message, marker_id: self._publish(stage.add_pose_message(message, marker_id)),
        )
        topic = self.settings.line_of_sight_topic
        self.subscribe(PointCloud2, topic, self._on_sightings, leads=True)
        self.subscribe_latched(String, MAP_TOPIC, self._on_map)
        # These three run at the IMU's rate, so none is subscribed unless it is needed.
        self._frames: Input | None = self.subscribe(
            Vector3Stamped, "gravity_direction", self._on_gravity
        )
        self._attitudes: Input | None = None
        self._estimates: Input | None = None
        self.every(REVIEW_PERIOD / 2, lambda: None)  # Waking polls the positions, if no image does.
        self.every(REVIEW_PERIOD, self._review_subscriptions)

    def _on_sightings(self, sightings: Directions) -> None:
        self._publish(self._stage.add_sightings(sightings))

    def _on_map(self, message: String) -> None:
        try:
            self._stage.positions.markers.load(from_json(message.data))
        except InputError as error:
            self._stage.health.warn("map_invalid", f"a message on {MAP_TOPIC} is not used: {error}")

    def _on_gravity(self, gravity: StampedVector) -> None:
        self._stage.set_imu_frame(gravity.frame)

    def _on_attitude(self, message: QuaternionStamped) -> None:
        if quat := read_attitude(message):
            self._stage.positions.add_attitude(read_stamp(message.header), quat)

    def _on_estimate(self, pose: Transform) -> None:
        frame = self.settings.base_frame.lstrip("/") or self._stage.positions.world.imu_frame
        self._publish(self._stage.add_estimate(pose._replace(child=frame)))

    def _review_subscriptions(self) -> None:
        positions = self._stage.positions
        if self._frames and positions.world.imu_frame:
            self.unsubscribe(self._frames)
            self._frames = None
        if positions.needs_attitude and not self._attitudes:
            self._attitudes = self.subscribe(QuaternionStamped, "attitude", self._on_attitude)
        if not self._estimates and self._stage.needs_estimate():
            topic = self.output_topic("pose", *self.settings.pose_sources())
            self._estimates = self.subscribe(
                PoseWithCovarianceStamped, topic, self._on_estimate, readers=POSE_READERS
            )

    def _publish(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, Directions):
                self._directions.send(cdr.write_directions(output))
                self._diagnostics.note_stamp(output.stamp_ns)
            else:
                self._gravity.send(cdr.write(output.stamp_ns, output.frame, *output.vector))
