"""Which camera an image is from."""

from ..geometry import so3
from ..messages.records import Directions, Transform
from ..parameters.stage_settings import ReferenceSettings
from .intake import Intake
from .world import World

MAX_CAMERA_FRAMES = 16
SAME_PLACE = 0.2  # of the baseline


class Cameras:
    """`frame` and `lever_arm` are those of the camera that was last named."""

    def __init__(self, settings: ReferenceSettings, world: World, intake: Intake) -> None:
        self._settings, self._world, self._intake = settings, world, intake
        self.frame = settings.camera_frame.lstrip("/")
        self.lever_arm = settings.lever_arm
        self._named: str | None = None  # the frame id that `frame` was last made from

    def name(self, seen: Directions) -> str:
        """Return the frame of an image's camera."""
        if seen.frame == self._named and not seen.baseline:
            return self.frame
        settings, self._named = self._settings, None if seen.baseline else seen.frame
        frame = ((not settings.cameras and settings.camera_frame) or seen.frame).lstrip("/")
        self.lever_arm = settings.cameras.get(frame, {}).get("lever_arm", settings.lever_arm)
        if seen.baseline:
            frame = self._right_camera(frame, seen.baseline)
        world = self._world
        if frame not in world.camera_frames and len(world.camera_frames) < MAX_CAMERA_FRAMES:
            world.camera_frames.add(frame)
            world.history.version += 1  # What hangs under a camera is no reference.
        self.frame = frame
        return frame

    def _right_camera(self, frame: str, baseline: float) -> str:
        """By ROS's convention, both images of a rectified pair name the left camera's frame.

        Some drivers give the right one a frame of its own; then TF has the left one beside it.
        """
        right = f"{frame}_right"
        if right in self._world.history.links:
            return right
        for other in self._world.history.frames():
            chain = self._world.history.chain(frame, other)
            if chain and all(link.static for link in chain[0] + chain[1]):
                offset, quat = self._world.history.lookup(frame, other, None)
                beside = so3.norm(so3.add(offset, (baseline, 0.0, 0.0))) < SAME_PLACE * abs(
                    baseline
                )
                if beside and so3.distance(quat, so3.IDENTITY) < SAME_PLACE:
                    return frame
        self._intake.add_transform(
            Transform(0, frame, right, (baseline, 0.0, 0.0), so3.IDENTITY), True
        )
        return right
