"""The estimate on /tf, unless somebody else publishes those frames."""

import time
from contextlib import suppress

from geometry_msgs.msg import TransformStamped
from tf2_msgs.msg import TFMessage

from ..geometry import so3
from ..sensors.messages import SECOND, Estimate, Transform
from ..sensors.transforms import TransformError
from ..stages.observer_stage import ObserverStage
from .base import BaseNode
from .conversions import set_header, set_quaternion, set_vector

MEMORY = 8192  # of our own transforms, to tell their echo from another publisher's
SILENCE = 3.0  # s after which another publisher counts as gone


class EstimateFrames:
    def __init__(self, node: BaseNode, stage: ObserverStage) -> None:
        settings = node.settings
        default = f"{node.get_namespace()}/so3_estimate"
        self._frame = (settings.estimate_frame or default).strip("/")
        self._frames = [self._frame, f"{self._frame}_bias"][: 1 + settings.publish_bias_frame]
        self._stage = stage
        self._publisher = node.advertise(TFMessage, "/tf") if settings.tf_rate else None
        self._period_ns = 0.9 * SECOND / (settings.tf_rate or 1.0)
        self._message = TFMessage(
            transforms=[TransformStamped(child_frame_id=frame) for frame in self._frames]
        )
        self._sent: dict[tuple[int, float], None] = {}
        self._stamp_ns = 0
        self._taken_until = 0.0

    def is_foreign(self, transforms: list[Transform], static: bool) -> bool:
        """Return whether a message is not our own, and note if it claims our frames."""
        if self._publisher is None or not transforms:
            return True
        first = transforms[0]
        if first.child == self._frame and (first.stamp_ns, first.quat_xyzw[3]) in self._sent:
            return False
        for transform in transforms:
            if transform.child.lstrip("/") in self._frames:
                self._taken_until = (
                    float("inf") if static else max(self._taken_until, time.monotonic() + SILENCE)
                )
        return True

    def publish(self, estimate: Estimate) -> None:
        stamp_ns, positions = estimate.stamp_ns, self._stage.positions
        if self._publisher is None or 0 <= stamp_ns - self._stamp_ns < self._period_ns:
            return
        self._stamp_ns = stamp_ns
        if time.monotonic() < self._taken_until or self._frame == positions.world:
            self._stage.health.warn(
                "frame_taken",
                f"somebody else owns the frame {self._frame!r} or its bias frame, so the estimate "
                "stays off /tf; set estimate_frame to another name",
            )
            return
        position: so3.Floats = so3.ZERO
        with suppress(TransformError):
            position = positions.imu(None) if positions.imu_link() else position
        quat_world_up = so3.inverse(positions.quat_up_world)
        quat = so3.multiply(quat_world_up, estimate.quat_xyzw)
        attitude, *bias = self._message.transforms
        set_header(attitude.header, stamp_ns, positions.world)
        set_vector(attitude.transform.translation, so3.rotate(quat_world_up, position))
        set_quaternion(attitude.transform.rotation, quat)
        for frame in bias:
            set_header(frame.header, stamp_ns, self._frame)
            set_vector(frame.transform.translation, estimate.bias)
        self._sent[stamp_ns, quat[3]] = None
        if len(self._sent) > MEMORY:
            del self._sent[next(iter(self._sent))]
        self._publisher.publish(self._message)
