"""The estimate on TF, unless somebody else publishes those frames."""

import time
from math import inf

from tf2_msgs.msg import TFMessage

from ..frames.transforms import Sample
from ..geometry import so3
from ..geometry.poses import Pose, compose
from ..geometry.so3 import Floats
from ..messages import cdr
from ..messages.records import SECOND, Estimate, Transform
from ..stages.observer_stage import ObserverStage
from ..stages.odom_correction import OdomCorrection
from ..stages.robot_pose import RobotPose
from .base import BaseNode

MEMORY = 8192  # of our own messages, to tell their echo from another publisher's
STALE_TIME = 0.5  # s
SILENCE = 3.0  # s after which another publisher counts as gone


class EstimateFrames:
    def __init__(self, node: BaseNode, stage: ObserverStage, robot: RobotPose) -> None:
        settings = node.settings
        default = f"{node.get_namespace()}/so3_estimate"
        self._frame = (settings.estimate_frame or default).strip("/")
        self._frames = [self._frame, f"{self._frame}_bias"][: 1 + settings.publish_bias_frame]
        self._odom = settings.odom_frame.lstrip("/")
        self._correction = OdomCorrection(stage)
        self._node, self._stage, self._robot = node, stage, robot
        self._output = node.advertise(TFMessage, settings.tf_topic) if settings.tf_rate else None
        self._period_ns = 0.9 * SECOND / (settings.tf_rate or 1.0)
        self._sent: dict[tuple[int, float], None] = {}
        self._stamp_ns = 0
        self._taken_until = self._stale_until = 0.0
        self._clock_ns = 0
        self._position: Floats = so3.ZERO  # the last that was known

    def is_foreign(self, transforms: list[Transform], static: bool) -> bool:
        """Return whether a message is not our own, and note if it claims our frames."""
        if self._output is None or not transforms:
            return True
        first = transforms[0]
        if first.child == self._frame and (first.stamp_ns, first.quat_xyzw[3]) in self._sent:
            return False
        for transform in transforms:
            if transform.child.lstrip("/") in self._frames:
                until = inf if static else time.monotonic() + SILENCE
                self._taken_until = max(self._taken_until, until)
        return True

    def publish(self, estimate: Estimate) -> None:
        stamp_ns, world = estimate.stamp_ns, self._stage.positions.world.frame
        if self._output is None or 0 <= stamp_ns - self._stamp_ns < self._period_ns:
            return
        jumped, self._stamp_ns = not 0 <= stamp_ns - self._stamp_ns < SECOND, stamp_ns
        if self._node.on_simulated_time and self._is_stale(jumped):
            return
        if self._odom and (correction := self._correction.step(estimate)):
            odom = Transform(correction[0], world, self._odom, *self._in_own_axes(correction[1]))
            self._output.send(cdr.write_transforms([odom]))
        if time.monotonic() < self._taken_until or self._frame == world:
            self._stage.health.warn(
                "frame_taken",
                f"somebody else owns the frame {self._frame!r} or its bias frame, so the estimate "
                "stays off /tf; set estimate_frame to another name",
            )
            return
        self._position = estimate.position or self._position
        if pose := self._robot.pose(estimate, self._position):
            position, quat = self._in_own_axes(pose)
            transforms: list[Sample] = [(stamp_ns, world, self._frame, position, quat)]
            for frame in self._frames[1:]:
                transforms.append((stamp_ns, self._frame, frame, estimate.bias, so3.IDENTITY))
            self._sent[stamp_ns, quat[3]] = None
            if len(self._sent) > MEMORY:
                self._sent = dict.fromkeys(list(self._sent)[MEMORY // 2 :])
            self._output.send(cdr.write_transforms(transforms))

    def _is_stale(self, jumped: bool) -> bool:
        """Return whether /clock has gone back, and the samples have yet to follow.

        Listeners have just cleared their buffers. One late transform would make all after it look
        old.
        """
        clock_ns, now = self._node.now_ns(), time.monotonic()
        if jumped:
            self._stale_until = 0.0
        elif clock_ns < self._clock_ns:
            self._stale_until = now + STALE_TIME
        self._clock_ns = clock_ns
        return now < self._stale_until

    def _in_own_axes(self, pose: Pose) -> Pose:
        """TF keeps the world's own axes, whichever of them is up."""
        quat = self._stage.positions.world.quat_up_world
        return pose if quat is so3.IDENTITY else compose((so3.ZERO, so3.inverse(quat)), pose)
