"""The gravity node."""

from sensor_msgs.msg import Imu

from ..parameters.stage_settings import GravitySettings
from ..stages.gravity_stage import GravityStage
from .base import BaseNode
from .conversions import VectorPublisher, imu_sample
from .diagnostics import Diagnostics


class GravityNode(BaseNode):
    def __init__(self) -> None:
        super().__init__("gravity", GravitySettings)
        self._stage = GravityStage(self.settings)
        self._diagnostics = Diagnostics(self, self._stage, ("imu",))
        self._output = VectorPublisher(self, "gravity_direction")
        self.subscribe(Imu, self.settings.imu_topic, self._on_imu)

    def _on_imu(self, message: Imu) -> None:
        if gravity := self._stage.process(imu_sample(self, message)):
            self._output.publish(gravity)
            self._diagnostics.note_stamp(gravity.stamp_ns)
