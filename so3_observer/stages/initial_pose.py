"""Takes `initialpose`, as rviz and Nav2 send it, as a start."""

from math import radians

from ..errors import TransformError
from ..frames.positions import Positions
from ..fusion.aiding.markers.learning import GAUGE_SIGMA
from ..geometry import so3
from ..geometry.poses import ORIGIN, compose, invert
from ..messages.poses import PoseGuess
from ..messages.records import Transform
from ..sensors.context import Context

# rviz's own, for a sender that states none, as Nav2's simple commander does.
USUAL_VARIANCES = (0.25, 0.25, 0.01, radians(15.0) ** 2)
MAX_VARIANCES = (9.0, 9.0, 9.0, 1.0)  # the filter can start from no vaguer a guess
AT_ORIGIN = PoseGuess(Transform(0, "", "", *ORIGIN), (GAUGE_SIGMA**2,) * 4)  # of a map to be made


def take_guess(context: Context, positions: Positions, guess: PoseGuess, body: str) -> None:
    """Put `body` at the guess. Only its heading counts of its attitude: gravity gives the tilt."""
    _, frame, _, position, quat = guess.transform
    world, filter_ = positions.world, context.filter
    usable = so3.norm(position) < 1e7 and so3.is_unit(quat)
    if not usable or frame.lstrip("/") not in ("", world.frame):
        context.health.warn(
            "initialpose_invalid",
            f"initialpose takes a finite pose with a unit quaternion in the frame {world.frame!r}, "
            f"and this one is in {frame!r:.80}; is that rviz's Fixed Frame?",
        )
        return
    try:
        mount = positions.history.lookup(context.imu_frame, body, None) if body else ORIGIN
    except TransformError as error:
        context.health.warn("base_frame_missing", f"initialpose is not used: {error}")
        return
    position, quat = compose((so3.ZERO, world.quat_up_world), (position, so3.normalize(quat)))
    present = so3.multiply(filter_.quat_xyzw, mount[1])
    turn = so3.yaw(so3.multiply(quat, so3.inverse(present)))
    imu, _ = compose((position, so3.multiply(so3.exp((0.0, 0.0, turn)), present)), invert(mount))
    variances = [
        min(stated or usual, most)
        for stated, usual, most in zip(guess.variances, USUAL_VARIANCES, MAX_VARIANCES)
    ]
    filter_.guess_pose(turn, imu, variances)
