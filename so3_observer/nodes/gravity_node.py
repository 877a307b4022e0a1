"""The gravity node."""

from geometry_msgs.msg import Vector3Stamped
from sensor_msgs.msg import Imu

from ..messages import cdr
from ..messages.records import ImuSample
from ..parameters.stage_settings import GravitySettings
from ..stages.gravity_stage import GravityStage
from .base import BaseNode
from .diagnostics import Diagnostics

# s. The observer smooths gravity over far longer. Only accelerations with a topic of their own also
# carry its position forward, and those are not held back.
BATCH_TIME = 0.04


class GravityNode(BaseNode):
    def __init__(self) -> None:
        super().__init__("gravity", GravitySettings)
        self._stage = GravityStage(self.settings)
        self._diagnostics = Diagnostics(self, self._stage, "imu")
        self._output = self.advertise(Vector3Stamped, "gravity_direction")
        if self.settings.force_topic() == self.settings.imu_topic:
            self.pause = BATCH_TIME
        self.subscribe(Imu, self.settings.force_topic(), self._on_imu, leads=True)

    def _on_imu(self, sample: ImuSample) -> None:
        if gravity := self._stage.process(self.with_arrival(sample)):
            self._output.send(cdr.write(gravity.stamp_ns, gravity.frame, *gravity.vector))
            self._diagnostics.note_stamp(gravity.stamp_ns)
